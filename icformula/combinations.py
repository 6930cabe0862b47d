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
LEARNT = "aux(X ~ ...)"
DETECTED = "detected()"
BATCHES = "batch_adjusted()"
CLUSTERS = "cluster()"
SEVERAL_ROWS = "id="
SAMPLED_IN_CLUSTERS = "subjects who were sampled one by one within cluster()"
SUBSET_IN_SAMPLE = "a subset= that is known in the sample only"
FREQUENCY = "frequency="
WEIGHTS = "weights="
DESIGN = "a design"
NESTED = "NestedCaseControl"
CONDITIONAL = "the matched analysis"
NO_BASELINES = "a fit to matched sets or to over 100 strata"
EXPENSIVE_CHANGES = "an expensive variable that has a history or period()"
ALLOCATE = "allocate"
SCAN = "scan"
TURNBULL = "turnbull"
GOODNESS_OF_FIT = "goodness_of_fit"
DISCRIMINATION = "discrimination"
PROPORTIONALITY = "test_proportionality"
RISKS = "risks and curves"
VALIDATE = "validate"
CROSS_VALIDATE = "cross_validate"
SELECT = "select"
PERSON_TIME = "person_time="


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
    Refusal(OTHER_FAMILY, (DEATH, CAUSES, PARTIAL, CONDITIONAL), 'Use family="ph".'),
    Refusal(PARTIAL, (DEATH, CAUSES), "Leave likelihood= out."),
    Refusal(
        CONDITIONAL,
        (DEATH, CAUSES, TURNBULL, SELECT, CROSS_VALIDATE),
        "Matched sets give only ratios. For the rest, analyse the whole cohort with "
        "NestedCaseControl, and without strata(set).",
    ),
    Refusal(
        CONDITIONAL,
        (DESIGN, WEIGHTS),
        "Analyse the sets with neither. Or analyse the whole cohort by its weights, with its times "
        "in the response and without strata(set).",
    ),
    Refusal(
        NO_BASELINES,
        (
            RISKS,
            GOODNESS_OF_FIT,
            DISCRIMINATION,
            PROPORTIONALITY,
            LATENT,
            VALIDATE,
            CROSS_VALIDATE,
            SELECT,
        ),
        "Such a fit gives only ratios. For the rest, fit the whole cohort with its design, and at "
        "most 100 strata.",
    ),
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
    Refusal(FREQUENCY, (SAMPLED_IN_CLUSTERS, NESTED), "Give each subject a row of their own."),
    Refusal(ALLOCATE, (FREQUENCY,), "Give each subject a row of their own."),
    Refusal(
        ALLOCATE,
        (SUBSET_IN_SAMPLE, EXPENSIVE_CHANGES, CONDITIONAL, BATCHES),
        "Plan without it. The sample can then be analysed with any model.",
    ),
    Refusal(
        ALLOCATE,
        (DETECTED,),
        "Plan without it, on a column that has the limit in place of any value below it.",
    ),
    Refusal(
        SCAN,
        (PERIODS, LATENT, LEARNT, DEATH, CAUSES, SAMPLED_IN_CLUSTERS),
        "Scan without it, and fit the markers that the scan finds with Model.",
    ),
    Refusal(TURNBULL, (OFFSET, PERIODS), "A curve without a model has none. Leave it out."),
    Refusal(
        TURNBULL,
        (DEATH,),
        "For a cumulative incidence, fit Model with '~ strata(group)', and use its predict() or "
        "plot_curves().",
    ),
    Refusal(
        GOODNESS_OF_FIT,
        (DEATH, CAUSES),
        "The Turnbull curve would take the other outcomes as censoring. Use "
        "test_proportionality().",
    ),
    Refusal(DISCRIMINATION, (DEATH, CAUSES), "Use validate() or cross_validate()."),
    *(
        Refusal(
            task,
            (HISTORY, PERIODS),
            "A subject then has no single score. Judge a model of the values at entry.",
        )
        for task in (DISCRIMINATION, VALIDATE, CROSS_VALIDATE)
    ),
    Refusal(
        BATCHES,
        (NO_BASELINES,),
        "Leave it out if each set was assayed in one batch. Otherwise add the batch as a factor.",
    ),
    Refusal(
        BATCHES,
        (VALIDATE,),
        "Another cohort's batches have other shifts. Use cross_validate(), or fit and validate "
        "columns that are already adjusted.",
    ),
    Refusal(CROSS_VALIDATE, (FREQUENCY,), "Give each subject a row of their own."),
    Refusal(SELECT, (PERIODS, LATENT), "Select without it."),
    Refusal(
        PERSON_TIME,
        (DEATH,),
        "Death hides some cases, so a count of them understates the rate. For the rate of the "
        "cases that were seen, fit the model without exit= and died=.",
    ),
    Refusal(
        PERSON_TIME,
        (CONDITIONAL,),
        "Matched sets are no cohort. For rates, fit the whole cohort with its design.",
    ),
)


def refuse_combinations(
    features: Collection[str], error: type[IcformulaError] = FormulaError
) -> None:
    for feature, others, cure in REFUSALS:
        for other in others:
            if feature in features and other in features:
                raise error(f"{feature} cannot be combined with {other}. {cure}")
