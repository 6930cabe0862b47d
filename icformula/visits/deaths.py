"""Each subject's exit from a table of visits: their death, or else their last contact."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, DataError
from icformula.tables.columns import get_column, is_missing
from icformula.utils.arrays import Floats, Mask
from icformula.visits.followup import column_or_value, names_column
from icformula.visits.subjects import Subjects

_FAR = 1.5  # times the latest contact


def exit_columns(
    frame: pd.DataFrame,
    subjects: Subjects,
    kept: Mask,
    last_visit: Floats,
    death: Any,
    last_contact: Any,
    since_origin: Callable[[pd.Series], Floats],
    one_day: float,
) -> dict[str, pd.Series]:
    """`since_origin` puts a column on the scale of the visits. `one_day` is 0 without dates."""
    if not isinstance(death, str) or last_contact is None or np.ndim(last_contact):
        raise ArgumentError(
            "Give both death=, the column of times of death, and last_contact=: a column, or the "
            "one time until which deaths were looked for. If the living were followed only to "
            "their last visit, later deaths would make mortality seem too high."
        )
    column = get_column(frame, death)
    if column.dtype.kind in "biuf" and column.dropna().isin([0, 1]).all() and column.notna().any():
        raise DataError(
            f"'{death}' holds only 0 and 1. death= takes the time of death, missing for the living."
        )
    times = since_origin(column)
    died = subjects.having(np.isfinite(times))
    exits = subjects.least(times, np.isfinite(times))
    given = column_or_value(frame, last_contact, "last_contact")
    contacts = since_origin(given)

    def refuse(who: Mask, problem: str, cure: str) -> None:
        if (who & kept).any():
            raise DataError(f"{problem} for {subjects.name(who & kept)}. {cure}")

    unplaced = np.isnan(times) & ~is_missing(column) | np.isnan(contacts) & ~is_missing(given)
    refuse(subjects.having(unplaced), "There is no origin", "Fill it in on one of their rows.")
    differs = died & (subjects.greatest(times, np.isfinite(times)) != exits)
    refuse(differs, f"'{death}' has two values", "Give each subject one time of death.")
    refuse(
        (exits < last_visit) & (exits <= last_visit - one_day) | (exits < 0),
        f"'{death}' comes before a visit that has a status, or before the origin,",
        "Correct whichever is wrong. If the value means alive, make it missing.",
    )
    contact = subjects.greatest(contacts, np.isfinite(contacts))
    refuse(
        ~died & np.isinf(contact),
        f"'{given.name}' is missing",
        "Give the last time that each was known to be alive, even if that is their last visit.",
    )
    refuse(~died & (contact < 0), f"'{given.name}' is before the origin", "Correct it.")
    # One value for the dead and the living alike is the time until which deaths were looked for.
    is_closing_time = given.nunique() == 1 and (
        np.isfinite(contact[~died]).any() or not names_column(last_contact, frame)
    )
    refuse(
        (exits < contact) & (exits <= contact - one_day) & (not is_closing_time),
        f"'{given.name}' is after '{death}'",
        "Nobody is known to be alive after their death, so correct whichever is wrong. If it is "
        "the time until which deaths were looked for, make it missing for the dead.",
    )
    known_alive = np.maximum(contact, last_visit)
    # If everyone seems to have died, they may have; but not many of them at the same last moment.
    all_died = died.all() and np.sum(exits == exits.max()) <= max(1, len(exits) / 10)
    refuse(
        died & (exits > _FAR * known_alive.max()) & (not all_died),
        f"'{death}' is long after anyone was last known to be alive",
        "If it is a code for the living, make it missing.",
    )
    exits = np.maximum(np.where(died, exits, contact), last_visit)
    if not names_column(last_contact, frame):
        refuse(
            died & (exits > contact),
            f"'{death}' is after last_contact={last_contact!r}",
            "Follow the dead and the living for equally long: move that time, or make these "
            "missing.",
        )
    return {"exit": pd.Series(exits), "died": pd.Series(died.astype(int))}
