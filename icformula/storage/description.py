"""What a model understood, as the labelled lines that head its printout and are saved with it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from icformula.cohort.arguments import argument_column
from icformula.cohort.cohort import Cohort
from icformula.design.case_cohort import CaseCohort
from icformula.design.designs import Design
from icformula.design.set_draws import SetDraws
from icformula.engine.basis import Basis
from icformula.engine.families import Family
from icformula.engine.layout import Layout
from icformula.engine.outcomes import Outcomes
from icformula.errors import quote
from icformula.estimation.specification import LikelihoodKind
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of

Fields = list[tuple[str, str]]

ASSUMED_SUBCOHORT = (
    "every sampled non-case was drawn at random, and none for being a case later on or of another "
    "kind. If any was, mark the subcohort with subcohort="
)
_HOW_SAMPLED: dict[str | None, str] = {
    "sampled whole": ", drawn as whole clusters",
    "sampled within": ", drawn one by one",
}


def model_fields(
    cohort: Cohort, family: Family, working: list[str], baseline: str, density: str | None = None
) -> Fields:
    formula, tally, outcomes = cohort.formula, cohort.plan.tally, cohort.outcomes
    target = f"{formula.response.text} ~ {formula.target}"
    target += f" + cluster({formula.cluster})" if formula.cluster else ""
    fields = [("Target", target)]
    if other_terms := formula.other_terms[: len(outcomes.names) - 1]:
        titles = outcomes.names[1:] if len(other_terms) > 1 else ["the other outcomes"]
        parts = (f"{terms} for {title}" for terms, title in zip(other_terms, titles, strict=True))
        fields.append(("Terms", "; ".join(parts)))
    for number, terms in enumerate(working, start=1):
        fields.append((f"Working {number}" if len(working) > 1 else "Working", f"~ {terms}"))
    for number, rule in enumerate(rules := cohort.reading.auxiliaries, start=1):
        fields.append((f"Predicted {number}" if len(rules) > 1 else "Predicted", str(rule)))
    if formula.latent and cohort.predictors is not None:
        text = f"{' + '.join(formula.latent.variables)} ~ {cohort.predictors.encoding.terms}"
        text += ", with squares and products as needed" * (
            formula.latent.terms is None and bool(cohort.predictors.names)
        )
        fields.append(("Latent", f"{text}; {density}" if density else text))
    for name, text in formula.by_row_text.items():
        text = "the values that were given" if text == argument_column(name) else text
        if name == "subset" and cohort.members is not None:
            rows, count = cohort.target_rows, cohort.plan.sampling.count_in
            text += (
                f": {count(rows):,} sampled subjects, "
                f"{count(rows[cohort.outcomes.is_event[rows]]):,} cases. It is known in the sample "
                "only, so the working model uses the whole cohort"
            )
        if name == "weights" and cohort.n_weightless:
            text += f"; {cohort.n_weightless:,} rows with a weight of 0 are left out"
        fields.append(("Subject" if name == "id" else name.capitalize(), text))
    if cohort.timeline is not None and cohort.changing:
        fields.append(
            ("History", f"{', '.join(cohort.changing)}, in {len(cohort.timeline.table):,} pieces")
        )
    fields += [("Family", str(family)), ("Baseline", baseline)]

    subjects = f"{tally.cohort.sum():,} subjects, {tally.cohort[:, 1].sum():,} cases"
    if len(cohort.frame) != tally.cohort.sum():
        subjects += f", in {len(cohort.frame):,} rows"
    if cohort.reading.clusters in ("sampled whole", "sampled within"):
        n_clusters = cohort.sampling.count_independent(np.arange(len(outcomes)))
        subjects += f", in {n_clusters:,} clusters"
    if cohort.design is None:
        fields.append(("Cohort", f"{subjects}, fully measured"))
    else:
        sampled = f"{tally.sampled.sum():,} subjects, {tally.sampled[:, 1].sum():,} cases"
        sampled += _HOW_SAMPLED.get(cohort.reading.clusters, "")
        fields += [("Design", repr(cohort.design)), ("Cohort", subjects), ("Sample", sampled)]
        if assumes_subcohort(cohort.design):
            fields.append(("Assumed", ASSUMED_SUBCOHORT))
        if cohort.sampling.sets is not None:
            fields.append(("Risk sets", _risk_sets(cohort.sampling.sets)))
        if cohort.plan.expensive:
            fields.append(("Expensive", ", ".join(cohort.plan.expensive)))

    seen = outcomes.by_transition(), outcomes[cohort.target_rows].by_transition()
    counts = ", ".join(
        f"{name} {whole.n_events:,}"
        + f" ({sample.n_events:,} sampled)" * (not cohort.is_fully_measured)
        for name, whole, sample in zip(outcomes.names, *seen, strict=True)
    )
    if outcomes.has_unseen_events:
        return [
            *fields,
            ("Seen", counts),
            ("Times", _times(outcomes)),
            ("Exits", _times(outcomes.ending)),
        ]
    if formula.response.causes:
        censoring = quote(cohort.reading.times.censoring)
        fields.append(("Causes", counts + f"; {censoring} read as censored" * bool(censoring)))
    return [*fields, ("Times", _times(outcomes.ending))]


def assumes_subcohort(design: Design | None) -> bool:
    """With neither its members nor its size stated, nothing in the data can check the subcohort."""
    return isinstance(design, CaseCohort) and design.subcohort is None and design.q_s is None


def with_strata(fields: Fields, layout: Layout, likelihood: LikelihoodKind) -> Fields:
    """For a fit without baselines: how many strata there are, and how many say nothing."""
    outcomes, is_matched = layout.outcomes, likelihood == "conditional"
    cases, others = (
        np.bincount(layout.stratum[rows], counts_of(outcomes.counts, rows), layout.n_strata)
        for rows in (outcomes.is_event, ~outcomes.is_event)
    )
    used = (cases > 0) & ((others > 0) if is_matched else (cases + others > 1))

    def each(counts: Floats, noun: str) -> str:
        low, high = counts[used].min(), counts[used].max()
        return f"{low:,.0f}{f' to {high:,.0f}' * bool(high > low)} {noun}{'s' * bool(high > 1)}"

    other = "control" if is_matched else "non-case"
    text = f"{used.sum():,}, each with {each(cases, 'case')} and {each(others, other)}"
    if not used.all():
        text += f"; {np.sum(~used):,} more have no case or nobody to compare with, and add nothing"
    return [*as_matched(fields), ("Sets", text)] if is_matched else [*fields, ("Strata", text)]


def as_matched(fields: Fields) -> Fields:
    """Matched sets are no cohort, and have no baseline. Their times say nothing."""
    sample = dict(fields)["Cohort"].removesuffix(", fully measured")
    kept = [field for field in fields if field[0] not in ("Family", "Baseline", "Cohort", "Times")]
    return [*kept, ("Model", "conditional logistic regression"), ("Sample", sample)]


def _risk_sets(sets: SetDraws) -> str:
    text = f"{len(sets.sizes):,}, with a median of {np.median(sets.sizes):,.0f} possible controls"
    if sets.n_other:
        text += f"; {sets.n_other:,} of them are for another outcome"
    if n_short := np.sum(sets.sizes < sets.controls):
        text += f"; {n_short:,} of them had too few"
    return f"{text}; {np.sum(sets.chance == 0):,} subjects could never have been drawn"


def _times(outcomes: Outcomes) -> str:
    return ", ".join(f"{n:,} {kind}" for kind, n in outcomes.censoring_counts().items() if n)


def name_bases(bases: Sequence[Basis], cohort: Cohort) -> str:
    if len({basis.label for basis in bases}) == 1:
        return bases[0].label + " for each outcome" * (len(bases) > 1)
    named = zip(bases, cohort.outcomes.names, strict=True)
    return "; ".join(f"{basis.label} for {name}" for basis, name in named)
