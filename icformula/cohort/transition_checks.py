"""Checks on a cohort with several outcomes: death, or competing causes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, name_rows
from icformula.formula.encoding import ModelMatrix
from icformula.formula.parse import Formula
from icformula.notes import Note
from icformula.tables.columns import level_label


def fewer_terms(outcomes: Outcomes) -> str:
    if outcomes.has_unseen_events:
        return "Give the deaths fewer terms, as in '| death(age + sex, after_event=1)'."
    cure = "Merge rare causes, or give them fewer terms, as in '| competing(age)'."
    return cure * (len(outcomes.names) > 1)


def refuse_too_few_events(matrix: ModelMatrix, cohort: Outcomes, labels: pd.Index) -> None:
    """In any transition but the first, or in one of its strata or levels."""
    rows, cure = matrix.covariates.rows, fewer_terms(cohort)
    outcomes, hides = cohort[rows], cohort.has_unseen_events
    others = matrix.others, matrix.by_transition()[1:], outcomes.by_transition()[1:]
    for name, part, seen in zip(*others, strict=True):
        found = f"'{name}' has {seen.n_events} event{'s' * (seen.n_events != 1)} in the fit"
        if hides and outcomes.is_event.all():
            raise DataError(
                "Every subject has the event, so none can have died without it. For those in whom "
                "it was never seen, the right end must be inf or missing."
            )
        if hides and name == cohort.names[1] and not cohort.by_transition()[1].n_events:
            continue  # nobody in the cohort died without the event, which a note says
        if hides and seen.n_events < thresholds.FEWEST_DEATHS:
            raise DataError(
                f"{found}, which is too few to estimate its hazard; it needs "
                f"{thresholds.FEWEST_DEATHS}. "
                "Check that exit= and died= cover the time after the event too. If deaths are this "
                "rare, leave them out of the response. If no event can go unseen, use cause= and "
                "of=."
            )
        if seen.n_events == 0:
            raise DataError(
                f"{found}, so its hazard cannot be estimated. Merge it with another cause."
            )
        if seen.n_events < thresholds.EVENTS_PER_OTHER_TERM * len(part.names):
            where = name_rows(seen.is_event, labels[rows])
            raise DataError(
                f"{found}, in {where}: too few for {len(part.names)} coefficients. {cure}"
            )
        for text, values in part.categories.items():
            for level in set(part.encoding.levels[text]) - set(values[seen.is_event]):
                raise DataError(
                    f"'{name}' has no event at level '{level_label(level)}' of '{text}', in "
                    f"{name_rows((values == level).to_numpy(), labels[rows])}, so that coefficient "
                    f"is infinite. Merge the level with a similar one. {cure}"
                )
        stratum, strata = part.covariates.stratum, part.encoding.strata
        for empty in np.setdiff1d(stratum, stratum[seen.is_event]) if hides else ():
            raise DataError(
                f"'{name}' has no event in the stratum '{strata[empty]}', in "
                f"{name_rows(stratum == empty, labels[rows])}, so its hazard there cannot be "
                "estimated. Merge strata, or make that variable a term, and list only the other "
                "terms in '| death(...)'."
            )


def transition_notes(formula: Formula, outcomes: Outcomes, labels: pd.Index) -> list[Note]:
    transitions, notes = outcomes.transitions, []
    if transitions is None:
        absent = "There is only one cause" if formula.response.causes else "Nobody died"
        only = f"{absent}, so this is the fit of the event alone."
        return [Note(only, "one_outcome")] if formula.response.has_transitions else []
    if not transitions.is_illness_death:
        return [
            Note(
                f"The cause {name}, in {name_rows(transitions.cause == k, labels)}, looks like a "
                "code for a missing value. The fit takes it as a cause of its own. If it means "
                f"censored, add censored={name}.",
                "suspect_cause",
            )
            for k, name in enumerate(transitions.names)
            if k and re.fullmatch(r"-\d+|9{2,}[789]?", name)
        ]
    deaths = transitions.ending
    if outcomes.lacks_first_deaths:
        text = (
            "Nobody died without the event, so that hazard is 0 and has no coefficients. If such "
            "deaths were only not recorded, leave exit= and died= out of the response."
        )
        notes.append(Note(text, "no_death_without_event"))
    if transitions.cut_at is not None:
        cut = ~outcomes.is_event & (deaths.left == transitions.cut_at)
        text = (
            f"The last visit is at {outcomes.last_seen.max():.4g}. Long after it, nothing tells a "
            f"death without the event from one after it. So {name_rows(cut, labels)}, with no seen "
            f"event, are censored at {transitions.cut_at:.4g}. That causes no bias, but check that "
            "exits have the unit of the visits, and that none is a code for a missing value."
        )
        notes.append(Note(text, "deaths_after_visits"))
    at_death = deaths.is_event & (outcomes.right == deaths.right) & ~outcomes.is_rounded
    unexamined = deaths.is_event & ~outcomes.is_event & (outcomes.left < deaths.left)
    if (
        outcomes.count(at_death) > max(thresholds.MANY_EVENTS * outcomes.n_events, 2)
        and unexamined.any()
    ):
        text = (
            f"The event was found at the time of death in {name_rows(at_death, labels)}. If deaths "
            "are what reveals it, the fit counts such events twice: as seen, and as possibly "
            "unseen in the other deaths. Where a death was checked and showed no event, make the "
            "left end that time. Otherwise count only the events that were found at visits."
        )
        notes.append(Note(text, "found_at_death", serious=True))
    return notes + _unequal_follow_up(outcomes, deaths, labels)


def _unequal_follow_up(outcomes: Outcomes, deaths: Outcomes, labels: pd.Index) -> list[Note]:
    """Where the living leave at a visit, but the dead were followed beyond theirs."""
    is_case, gaps = outcomes.is_event, deaths.last_seen - outcomes.last_seen
    stay, alive = deaths.last_seen - outcomes.entry, ~deaths.is_event
    if not alive.any():
        return []
    between_visits = np.median((outcomes.right - outcomes.left)[is_case])
    beyond = (gaps > 2 * between_visits) | (stay > np.quantile(stay[alive], 0.99)) & (gaps > 0)
    could_be_seen_later = stay < 0.8 * np.quantile(stay[alive], 0.9)
    notes = []
    for who, group, evidence in [
        ("without the event leaves at their last visit", ~is_case, ~alive & beyond),
        ("with the event leaves when it was found", is_case, ~alive & (gaps > 0)),
    ]:
        is_many = outcomes.count(group & evidence) > max(
            thresholds.MANY_EVENTS * outcomes.count(group & ~alive), 5
        )
        living = group & alive & (~is_case | could_be_seen_later)
        if is_many and outcomes.count(living) > 5 and not np.any(gaps[group & alive] > 0):
            notes.append(
                f"Every living subject {who}, but deaths are counted well after that, in "
                f"{name_rows(group & evidence, labels)}. If the living would have been counted had "
                "they died later, mortality is too high here, and the fit is biased. Make their "
                "exit the last time at which a death would have been known."
            )
    return [Note(text, "unequal_follow_up", serious=True) for text in notes]
