"""What cannot be combined with what. Every pair that is not listed here works."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from icformula.errors import FormulaError, IcformulaError

DEATH = "exit= and died="
CAUSES = "competing causes"
OTHER_FAMILY = "a family other than proportional hazards"
PARTIAL = 'likelihood="partial"'
HISTORY = "history="
PERIODS = "period()"
OFFSET = "offset()"
LATENT = "latent()"
BATCHES = "batch_adjusted()"
CLUSTERS = "cluster()"
SEVERAL_ROWS = "id="
SAMPLED_IN_CLUSTERS = "subjects who were sampled one by one within cluster()"
SUBSET_IN_SAMPLE = "a subset= that is known in the sample only"
FREQUENCY = "frequency="
SCAN = "scan"
TURNBULL = "turnbull"
GOODNESS_OF_FIT = "goodness_of_fit"
DISCRIMINATION = "discrimination"


class Refusal(NamedTuple):
    feature: str
    others: tuple[str, ...]
    cure: str


REFUSALS = (
    Refusal(
        DEATH,
        (CAUSES,),
        "Give exit= and died= for an event that death can hide, or cause= and of= for causes that "
        "are all seen.",
    ),
    Refusal(OTHER_FAMILY, (DEATH, CAUSES, PARTIAL), 'Use family="ph".'),
    Refusal(PARTIAL, (DEATH, CAUSES), "Leave likelihood= out."),
    *(
        Refusal(
            feature,
            (DEATH, CAUSES),
            "Use the covariates at entry, and put a factor whose effect changes in strata().",
        )
        for feature in (HISTORY, PERIODS)
    ),
    Refusal(
        LATENT,
        (CLUSTERS, SEVERAL_ROWS, HISTORY, PERIODS, DEATH, CAUSES, SUBSET_IN_SAMPLE, BATCHES),
        "Leave latent() out, and report the update.",
    ),
    Refusal(SAMPLED_IN_CLUSTERS, (FREQUENCY,), "Give each subject a row of their own."),
    Refusal(
        SCAN,
        (PERIODS, LATENT, DEATH, CAUSES, SAMPLED_IN_CLUSTERS),
        "Scan without it, and fit the markers that the scan finds with Model.",
    ),
    Refusal(TURNBULL, (OFFSET, PERIODS), "A curve without a model has none. Leave it out."),
    Refusal(
        TURNBULL,
        (DEATH, CAUSES),
        "For a cumulative incidence, fit Model with '~ strata(group)', and use its predict() or "
        "plot_curves().",
    ),
    Refusal(
        GOODNESS_OF_FIT,
        (DEATH, CAUSES),
        "The Turnbull curve would take the other outcomes as censoring. Use "
        "test_proportionality().",
    ),
    Refusal(DISCRIMINATION, (DEATH, CAUSES), "Compare the models' risks with predict()."),
    Refusal(
        DISCRIMINATION,
        (HISTORY, PERIODS),
        "A subject then has no single score. Judge a model of the values at entry.",
    ),
)


def refuse_combinations(
    features: Collection[str], error: type[IcformulaError] = FormulaError
) -> None:
    for feature, others, cure in REFUSALS:
        for other in others:
            if feature in features and other in features:
                raise error(f"{feature} cannot be combined with {other}. {cure}")
