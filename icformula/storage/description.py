"""What a model understood, as the labelled lines that head its printout and are saved with it."""

from __future__ import annotations

from collections.abc import Sequence

from icformula.cohort.arguments import own_column
from icformula.cohort.cohort import Cohort
from icformula.engine.basis import Basis
from icformula.engine.families import Family
from icformula.engine.outcomes import Outcomes

Fields = list[tuple[str, str]]


def model_fields(
    cohort: Cohort, family: Family, working: list[str], baseline: str, density: str | None = None
) -> Fields:
    formula, census = cohort.formula, cohort.plan.census
    target = f"{formula.response.text} ~ {formula.target}"
    target += f" + cluster({formula.cluster})" if formula.cluster else ""
    fields = [("Target", target)]
    if formula.other_terms and (transitions := cohort.outcomes.transitions):
        titles = transitions.names[1:] if len(formula.other_terms) > 1 else ["the other outcomes"]
        own = (
            f"{terms} for {title}" for terms, title in zip(formula.other_terms, titles, strict=True)
        )
        fields.append(("Terms", "; ".join(own)))
    for number, terms in enumerate(working, start=1):
        fields.append((f"Working {number}" if len(working) > 1 else "Working", f"~ {terms}"))
    if formula.latent and cohort.predictors is not None:
        text = f"{' + '.join(formula.latent.variables)} ~ {cohort.predictors.encoding.terms}"
        text += ", with squares and products as needed" * (
            formula.latent.terms is None and bool(cohort.predictors.names)
        )
        fields.append(("Latent", f"{text}; {density}" if density else text))
    for name, text in formula.by_row_text.items():
        text = "the values that were given" if text == own_column(name) else text
        if name == "subset" and cohort.members is not None:
            rows, count = cohort.target_rows, cohort.plan.sampling.count_in
            text += (
                f": {count(rows):,} sampled subjects, "
                f"{count(rows[cohort.outcomes.is_event[rows]]):,} cases. It is known in the sample "
                "only, so the working model uses the whole cohort"
            )
        fields.append((name.capitalize(), text))
    if cohort.timeline is not None and cohort.changing:
        fields.append(
            ("History", f"{', '.join(cohort.changing)}, in {len(cohort.timeline.table):,} pieces")
        )
    fields += [("Family", str(family)), ("Baseline", baseline)]

    subjects = f"{census.cohort.sum():,} subjects, {census.cohort[:, 1].sum():,} cases"
    subjects += (
        f", in {len(cohort.frame):,} rows"
        if formula.cluster or "frequency" in formula.by_row
        else ""
    )
    if cohort.design is None:
        fields.append(("Cohort", f"{subjects}, fully measured"))
    else:
        sampled = f"{census.sampled.sum():,} subjects, {census.sampled[:, 1].sum():,} cases"
        fields += [("Design", repr(cohort.design)), ("Cohort", subjects), ("Sample", sampled)]
        if cohort.plan.expensive:
            fields.append(("Expensive", ", ".join(cohort.plan.expensive)))
    transitions = cohort.outcomes.transitions
    if transitions is None:
        return [*fields, ("Times", _times(cohort.outcomes))]
    seen = [own.by_transition() for own in (cohort.outcomes, cohort.outcomes[cohort.target_rows])]
    counts = (
        f"{name} {whole.n_events:,}" + f" ({sample.n_events:,} sampled)" * (not cohort.is_census)
        for name, whole, sample in zip(transitions.names, *seen, strict=True)
    )
    if not transitions.is_illness_death:
        return [*fields, ("Causes", ", ".join(counts)), ("Times", _times(transitions.ending))]
    return [
        *fields,
        ("Seen", ", ".join(counts)),
        ("Times", _times(cohort.outcomes)),
        ("Exits", _times(transitions.ending)),
    ]


def _times(outcomes: Outcomes) -> str:
    return ", ".join(f"{n:,} {kind}" for kind, n in outcomes.censoring_counts().items() if n)


def name_bases(bases: Sequence[Basis], cohort: Cohort) -> str:
    transitions = cohort.outcomes.transitions
    if transitions is None:
        return bases[0].label
    if len({basis.label for basis in bases}) == 1:
        return f"{bases[0].label} for each outcome"
    return "; ".join(
        f"{b.label} for {name}" for b, name in zip(bases, transitions.names, strict=True)
    )
