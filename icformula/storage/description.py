"""What a model understood, as the labelled lines that head its printout and are saved with it."""

from __future__ import annotations

from icformula.cohort.arguments import own_column
from icformula.cohort.cohort import Cohort
from icformula.engine.families import Family

Fields = list[tuple[str, str]]


def model_fields(cohort: Cohort, family: Family, working: list[str], baseline: str) -> Fields:
    formula, census = cohort.formula, cohort.plan.census
    target = f"{formula.response.text} ~ {formula.target}"
    target += f" + cluster({formula.cluster})" if formula.cluster else ""
    fields = [("Target", target)]
    for number, terms in enumerate(working, start=1):
        fields.append((f"Working {number}" if len(working) > 1 else "Working", f"~ {terms}"))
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
    counts = cohort.outcomes.censoring_counts()
    fields.append(("Times", ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n)))
    return fields
