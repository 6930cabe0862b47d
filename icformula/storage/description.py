"""What a model understood, as the labelled lines that head its printout and are saved with it."""

from __future__ import annotations

from icformula.cohort.assembly import Cohort
from icformula.cohort.subgroup import MASK
from icformula.engine.families import Family

Fields = list[tuple[str, str]]


def model_fields(cohort: Cohort, family: Family, working: list[str], baseline: str) -> Fields:
    formula, census = cohort.formula, cohort.plan.census
    target = f"{formula.response.text} ~ {formula.target}"
    target += f" + cluster({formula.cluster})" if formula.cluster else ""
    fields = [("Target", target)]
    for number, terms in enumerate(working, start=1):
        fields.append((f"Working {number}" if len(working) > 1 else "Working", f"~ {terms}"))
    if formula.subset:
        condition = (
            "the rows that were marked" if formula.subset_text == MASK else formula.subset_text
        )
        if cohort.members is not None:
            own = cohort.plan.sampling.subject[cohort.target_rows]
            cases = own[cohort.outcomes.is_event[cohort.target_rows]]
            condition += (
                f": {len(set(own)):,} sampled subjects, {len(set(cases)):,} cases. It is known "
                "in the sample only, so the working model uses the whole cohort"
            )
        fields.append(("Subset", condition))
    fields += [("Family", str(family)), ("Baseline", baseline)]

    subjects = f"{census.cohort.sum():,} subjects, {census.cohort[:, 1].sum():,} cases"
    subjects += f", in {len(cohort.frame):,} rows" if formula.cluster else ""
    if cohort.design is None:
        fields.append(("Cohort", f"{subjects}, fully measured"))
    else:
        sampled = f"{census.sampled.sum():,} subjects, {census.sampled[:, 1].sum():,} cases"
        fields += [("Design", repr(cohort.design)), ("Cohort", subjects), ("Sample", sampled)]
        if cohort.plan.expensive:
            fields.append(("Expensive", ", ".join(cohort.plan.expensive)))
    counts = cohort.outcomes.censoring_counts()
    fields.append(("Times", ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n)))
    return fields
