"""A nested case-control design, checked against the sample that it is said to have given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula import thresholds
from icformula.design.plan import count_p_values
from icformula.design.risk_sets import FollowUp, risk_sets
from icformula.design.roster import Roster
from icformula.errors import DesignError
from icformula.notes import Note
from icformula.utils.arrays import Floats, Ints, Mask

MATCHED_ANALYSIS = (
    "the matched analysis, case ~ X + strata(set), with a row for each member of each set "
    "and no design"
)
ALL_SAMPLED = (
    "Every row is measured, but the risk sets need the whole cohort. Add the other subjects, with "
    "their expensive variables left missing. If those have values too, give sampled= and "
    f"expensive=. For the sample alone, use {MATCHED_ANALYSIS}."
)
_OTHER_FOLLOW_UP = (
    "If the controls were drawn for another event, time scale or length of follow-up, give that in "
    'outcome="Surv(time, event)".'
)


def refuse_unmeasured_cases(roster: Roster, is_case: Mask, sampled: Mask, all_cases: bool) -> None:
    if sampled.all():
        raise DesignError(ALL_SAMPLED)
    if not sampled[is_case].any():
        raise DesignError("No case is in the sample. Mark the cases as sampled too.")
    if all_cases and (left_out := is_case & ~sampled).any():
        raise DesignError(
            f"The cases in {roster.name(left_out)} are not in the sample. If a random share of the "
            f"cases was measured, pass all_cases=False. {_OTHER_FOLLOW_UP}"
        )


def refuse_impossible_controls(roster: Roster, chance: Floats, sampled: Mask) -> None:
    if (impossible := sampled & (chance == 0)).any():
        raise DesignError(
            f"The controls in {roster.name(impossible)} were in no case's risk set, so the design "
            "cannot have drawn them. Check match= and caliper=, and give the widest caliper that "
            f"was allowed. {_OTHER_FOLLOW_UP} If they were measured for another reason, leave them "
            "out of sampled=."
        )


def count_notes(
    group: Ints,
    sampled: Mask,
    chance: Floats,
    slots: Floats,
    labels: list[str],
    controls: float | str,
) -> list[Note]:
    """Refuse numbers of controls that the design cannot give, and note unlikely numbers.

    The first three arrays describe the non-cases. `slots` are the draws in each matched group.
    """
    size, taken, expected = (
        np.bincount(group, values, len(labels)) for values in (chance > 0, sampled, chance)
    )
    places = ["", *(f" in the matched group '{label}'" for label in labels)]
    size, taken, expected, slots = (np.append(v.sum(), v) for v in (size, taken, expected, slots))
    p_values = np.where(taken > slots, 0, count_p_values(size, taken, expected))
    if p_values[worst := int(p_values.argmin())] >= thresholds.COUNT_NOTE_P:
        return []
    cure = "Correct controls=, or give a column with each case's own number."
    if taken[worst] > expected[worst]:
        cure += f" Check match= too. {_OTHER_FOLLOW_UP}"
    else:
        cure += " If some controls were lost at random, give the mean number that is left."
    message = (
        f"The sample has {taken[worst]:,.0f} controls who never became cases{places[worst]}, "
        f"but controls={controls!r} implies about {expected[worst]:,.0f}, and at most "
        f"{slots[worst]:,.0f}. {cure}"
    )
    if p_values[worst] < thresholds.COUNT_REFUSAL_P:
        raise DesignError(message)
    return [Note(message, "unlikely_counts", serious=True)]


def matching_notes(
    roster: Roster, chance: Floats, drawn_for: FollowUp, is_matched: bool
) -> list[Note]:
    """No weight stands for a subject who could not be drawn, so the sample seems too ill.

    The bias, in standard errors, grows with the cases that such subjects would be expected to have,
    over the root of the number of cases. Crude rates give that expectation.
    """
    if not (never := chance == 0).any():
        return []
    follow_up = drawn_for if roster.outcomes is None else FollowUp.of(roster.outcomes)
    unmatched = replace(follow_up, controls=1.0 * follow_up.is_case)
    sets = risk_sets(roster, [unmatched], np.zeros(len(roster), dtype=int), {}).eligibility
    sizes = sets.by_set(np.column_stack([np.ones(len(roster)), never]))
    expected = np.sum(sizes[:, 1] / (sizes[:, 0] + 1))
    if expected < thresholds.NEVER_DRAWN * np.sqrt(sets.n_sets):
        return []
    cause = "The matching is too close" if is_matched else "The controls were drawn too early"
    text = (
        f"{cause} for weights to be trusted: {never.sum():,} subjects, with "
        f"{expected / sets.n_sets:.0%} of the cohort's time at risk, were in no risk set. No "
        "control stands for them, so IPW can be biased, and the update corrects only what the "
        f"cheap variables predict. Report {MATCHED_ANALYSIS}."
    )
    return [Note(text, "close_matching", serious=True)]
