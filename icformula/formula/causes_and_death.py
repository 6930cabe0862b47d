"""The parts of a response that give it several outcomes: exit= and died=, or cause= and of=."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from icformula.engine.outcomes import Outcomes, Transitions, time_slack
from icformula.errors import DataError, FormulaError, quote, suggest
from icformula.formula.syntax import as_call
from icformula.limits import MAX_CAUSES
from icformula.tables.columns import as_indicator, crossed_levels, is_missing, level_label
from icformula.utils.arrays import Floats, Ints, Mask

ILLNESS_DEATH = ("event", "death", "death after event")

_CENSORING = re.compile(
    r"0|no|false|none|no ?event|event ?free|(still )?alive( at .*| and well)?"
    r"|((right|admin\w*) )?cens(or\w*)?( at .*)?|administrative|lost|los[st] to follow.*|ltfu"
    r"|withdr(ew|awn|awal)( consent)?|complet(e|ed)( the)? (study|trial|follow ?up)"
    r"|(end|close) of (the )?(study|trial|follow ?up|observation)|eos"
    r"|(study|trial|follow ?up) (end(ed)?|close[d]?|closure|complet\w+)",
    re.IGNORECASE,
)
BLANK_CAUSE = 'If a blank means censored, fill it in with "censored".'
_VITAL_STATUS = {"alive": 0, "living": 0, "dead": 1, "died": 1, "deceased": 1}

Refuse = Callable[[Mask, str, str], None]


@dataclass(frozen=True)
class Causes:
    """of=, censored= and competing=, as labels of levels."""

    of: str
    censored: tuple[str, ...] | None = None  # beside the usual labels. Empty is that nobody is
    competing: tuple[str, ...] | None = None  # if they are known, every other label is censoring

    @classmethod
    def parse(cls, of: str, censored: str | None, competing: str | None) -> Causes:
        if len(labels := _labels("of", of)) != 1:
            raise FormulaError(f"of= names one cause, not {of}. Merge causes in the table.")
        if censored and competing:
            raise FormulaError("Give censored= or competing=, since each implies the other.")
        return cls(
            labels[0],
            None if censored is None else _labels("censored", censored),
            None if competing is None else _labels("competing", competing),
        )

    def among(self, column: pd.Series, saved: tuple[str, ...] | None) -> Causes:
        """With the causes of a saved fit, or else after a check of the labels that were named."""
        if saved is not None:
            return replace(self, competing=saved)
        labels = _levels(column).categories
        for keyword, named in [("censored", self.censored), ("competing", self.competing)]:
            for label in (label for label in named or () if label not in labels):
                raise DataError(
                    f"'{column.name}' is never '{label}', which {keyword}= names. "
                    f"{suggest(label, list(labels))}"
                )
        return self

    def is_of_interest(self, column: pd.Series) -> Mask:
        return np.asarray(_levels(column) == self.of)

    def status(self, column: pd.Series) -> Floats:
        """1 for an event of any cause, 0 if censored, and NaN if missing."""
        levels = _levels(column)
        means_censored = self._censoring(levels.categories)
        if self.censored is None and self.competing is None and not any(means_censored):
            raise DataError(
                f"Cannot tell which of {quote(levels.categories, 6)} in '{column.name}' means "
                'censored. Name it, as in censored="gone"; if nobody is, write censored=None.'
                + f" {BLANK_CAUSE}"
                * bool(levels.isna().any())
            )
        return np.append(np.logical_not(means_censored), np.nan)[levels.codes]

    def read(
        self, column: pd.Series, is_event: Mask, refuse: Refuse
    ) -> tuple[list[str], Ints, tuple[str, ...]]:
        """The causes with `of` first, each row's place among them or -1, and the other labels."""
        levels, name = _levels(column), f"'{column.name}'"
        means_censored = np.array(self._censoring(levels.categories), dtype=bool)
        has_cause = np.append(~means_censored, False)[levels.codes]
        refuse(
            is_event & ~has_cause,
            f"There is an event, but {name} is missing or means censored,",
            'Give its cause. Unknown ones can be a cause of their own, such as "unknown". To say '
            "which labels are causes, list them in competing=.",
        )
        refuse(
            has_cause & ~is_event,
            f"{name} names a cause, but the right end is missing or infinite,",
            "An event of any cause needs both ends, which are equal for an exact time. If the "
            'value means censored, say so, as in censored="gone".',
        )
        seen = [levels.categories[k] for k in np.unique(levels.codes[is_event])]
        if self.of not in seen:
            raise DataError(
                f"No event in {name} has the cause '{self.of}', which of= names. Its causes are "
                f"{quote(seen, 6) or 'none'}."
            )
        if len(seen) > MAX_CAUSES:
            raise DataError(
                f"{name} has {len(seen):,} causes; the limit is {MAX_CAUSES}. Merge them."
            )
        _refuse_twins(seen, name)
        names = [self.of, *(label for label in seen if label != self.of)]
        place = [names.index(label) if label in names else -1 for label in levels.categories]
        return names, np.append(place, -1)[levels.codes], tuple(levels.categories[means_censored])

    def _censoring(self, labels: pd.Index) -> list[bool]:
        if self.competing is not None:
            return [label not in (self.of, *self.competing) for label in labels]
        if self.censored == ():
            return [False] * len(labels)
        named = self.censored or ()
        return [label != self.of and (label in named or _is_censoring(label)) for label in labels]


def _is_censoring(label: str) -> bool:
    return bool(_CENSORING.fullmatch(re.sub(r"(?<=\w)[\s_-]+", " ", label.strip())))


def _labels(keyword: str, code: str) -> tuple[str, ...]:
    call = as_call(code := {"TRUE": "True", "FALSE": "False"}.get(code, code))
    try:
        values = list(
            map(ast.literal_eval, call.positional if call and call.name == "c" else [code])
        )
    except (ValueError, SyntaxError):
        if re.search(r"\bNA\b", code):
            raise FormulaError(f"{keyword}= cannot name a missing value. {BLANK_CAUSE}") from None
        raise FormulaError(
            f'{keyword}= takes a value in quotes or a number, as in {keyword}="{code}".'
        ) from None
    values = list(values[0]) if len(values) == 1 and isinstance(values[0], list | tuple) else values
    return tuple(level_label(value) for value in values if value is not None)


def _levels(column: pd.Series) -> pd.Categorical:
    return crossed_levels([column.mask(is_missing(column))])


def _refuse_twins(causes: list[str], name: str) -> None:
    spellings = pd.Index([cause.strip().casefold() for cause in causes])
    if spellings.has_duplicates:
        twins = pd.Index(causes)[spellings.duplicated(keep=False)]
        raise DataError(
            f"{name} holds {quote(twins)}, which would be separate causes. Spell them alike."
        )


def with_causes(ending: Outcomes, names: list[str], cause: Ints) -> Outcomes:
    """From the times of the events of any cause. With one cause, it is a plain response."""
    if len(names) == 1:
        return ending
    of_interest = ending.censored(cause != 0, ending.left)
    return replace(of_interest, transitions=Transitions(tuple(names), ending, cause))


def read_deaths(column: pd.Series) -> Floats:
    """Codes of 1 and 2 are refused, since registries use them both ways round."""
    codes, levels = pd.factorize(column.mask(is_missing(column)))
    words = [level_label(level).strip().lower() for level in levels]
    found = set(words)
    if found == {"1", "2"}:
        raise DataError(
            f"'{column.name}' holds 1 and 2. Say which means dead, as in died={column.name} == 2."
        )
    if found <= _VITAL_STATUS.keys():
        return np.array([*(_VITAL_STATUS[word] for word in words), np.nan])[codes]
    return as_indicator(column)


def checked_exits(
    exits: Floats, died: Floats, given: Outcomes, name: Mapping[str, str], refuse: Refuse
) -> Floats:
    """`given` has the times as they were given. An exit within rounding of a visit is it."""
    refuse(
        ~np.isfinite(exits),
        f"{name['exit']} is missing or infinite",
        "Give the time of death or, for the living, the last time that they were known to be "
        "alive.",
    )
    refuse(np.isnan(died), f"{name['died']} is missing", "If no death is known, make it 0.")
    early = exits < given.last_seen - time_slack(
        given.last_seen, given.last_seen.max() - given.entry.min()
    )
    for rows, visit in [(given.is_event, name["right"]), (~given.is_event, name["left"])]:
        refuse(
            early & rows & (died == 1),
            f"The death at {name['exit']} comes before the visit at {visit}",
            "Correct whichever is wrong, and check that all times have one origin and one unit.",
        )
        refuse(
            early & rows,
            f"{name['exit']} is before the visit at {visit}",
            "A subject was alive at every visit, so make the exit at least that late.",
        )
    exits = np.maximum(exits, given.last_seen)
    refuse(
        (died == 1) & (exits == given.entry) & (exits > 0),
        f"The death at {name['exit']} is at the time of entry",
        "If times are rounded, subtract half a unit from every entry after 0.",
    )
    return exits


def with_deaths(
    illness: Outcomes, deaths: Outcomes, past_the_visits: float, until: Floats | None
) -> Outcomes:
    """Without a death, it is a plain response.

    Long after the last visit, nothing tells a death without the event from one after it. So the
    follow-up of those without a seen event ends a little after that visit, or at `until`.
    """
    last_visit = illness.last_seen.max()
    end = last_visit + past_the_visits * (last_visit - illness.entry.min())
    if until is not None and (end := until.max()) < last_visit:
        raise DataError(f"until={end:g} is before the last visit, at {last_visit:g}. Raise it.")
    too_late = ~illness.is_event & (deaths.last_seen > end)
    deaths = deaths.censored(too_late, np.full(len(illness), end))
    if not deaths.is_event.any():
        return illness
    # A visit within the unit that a death was rounded to narrows that unit.
    seen = illness.last_seen
    narrows = (deaths.left < seen) & (seen < deaths.right) & deaths.is_event
    deaths = replace(deaths, left=np.where(narrows, seen, deaths.left))
    cut_at = float(end) if too_late.any() else None
    return replace(illness, transitions=Transitions(ILLNESS_DEATH, deaths, cut_at=cut_at))


def point_to_causes(column: pd.Series, error: DataError) -> DataError:
    """For a status of Surv() that is no indicator, and may hold causes."""
    labels = _levels(column).categories
    if not 1 < len(labels) <= MAX_CAUSES + 1:
        return error
    example = next((label for label in labels if not _is_censoring(label)), labels[-1])
    example = example if example.isdigit() else f'"{example}"'
    return DataError(
        f"{error} If these are competing causes, name the one of interest, as in "
        f"Surv(time, {column.name}, of={example})."
    )
