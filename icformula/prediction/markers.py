"""The markers of a signature: reading them, their gaps, and the score that they add up to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.cohort.suspect_values import find_suspect
from icformula.errors import DataError, name_rows, quote
from icformula.notes import Note
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_numbers, get_column, is_missing
from icformula.utils.arrays import Floats, Ints, Mask

# The word in the formula, the column that holds the score, and the group of the saved tree.
MARKERS = "markers"


def read_markers(frame: pd.DataFrame, names: Sequence[str], rows: Ints) -> Floats:
    """Markers by `rows`. A gap is NaN."""
    values = np.empty((len(names), len(rows)))
    for k, name in enumerate(names):
        try:
            values[k] = as_numbers(get_column(frame, name))[rows]
        except DataError as error:
            if name not in frame:
                raise
            raise DataError(
                f"{error} A missing value gets the marker's mean. So give a value below a "
                "detection limit a low number, such as half the limit."
            ) from None
        if (infinite := np.isinf(values[k])).any():
            raise DataError(
                f"'{name}' is infinite in {name_rows(infinite, frame.index[rows])}. If that is the "
                "log of 0, give those rows a value, such as the log of half the detection limit."
            )
    return values


def has_any(frame: pd.DataFrame, names: Sequence[str]) -> Mask:
    """The rows that have some marker. The others were not measured, and have no gaps to fill."""
    measured = np.zeros(len(frame), dtype=bool)
    for name in names:
        measured |= ~is_missing(get_column(frame, name))
    return measured


def standardise(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """In place, with each gap at the mean. This returns the weighted means and SDs.

    A marker that does not vary has an SD of 0, and becomes 0.
    """
    means, sds = np.zeros((2, len(values)))
    for k, marker in enumerate(values):
        known = ~np.isnan(marker)
        if known.any():
            means[k] = np.average(marker[known], weights=weights[known])
        if known.any() and np.ptp(marker[known]) > 0:
            sds[k] = np.sqrt(np.average((marker[known] - means[k]) ** 2, weights=weights[known]))
        marker[:] = np.where(known, marker - means[k], 0) / (sds[k] or np.inf)
    return means, sds


def selected(stored: StoredFit) -> pd.DataFrame:
    """The ``coef`` and ``mean`` of each marker in the score. A plain fit has none."""
    if MARKERS not in stored.tree.children:
        return pd.DataFrame({"coef": [], "mean": []})
    markers = stored.tree[MARKERS].to_dataset()[["coef", "mean"]].to_dataframe()
    return markers[markers["coef"] != 0]


def with_score(stored: StoredFit, frame: pd.DataFrame) -> pd.DataFrame:
    """For a signature, the table with its score, which is missing for the unmeasured."""
    if MARKERS not in stored.tree.children:
        return frame
    used, score = selected(stored), np.zeros(len(frame))
    if len(used):
        measured = has_any(frame, used.index)
        if not measured.all():  # some rows may have gaps in just these markers
            measured = has_any(
                frame, frame.columns.intersection(stored.tree[MARKERS]["marker"].values)
            )
        values = read_markers(frame, used.index, np.flatnonzero(measured))
        filled = np.where(np.isnan(values), used["mean"].to_numpy()[:, None], values)
        score[measured], score[~measured] = used["coef"].to_numpy() @ filled, np.nan
    column = pd.Series(score, frame.index, name=MARKERS)
    return pd.concat([frame.drop(columns=MARKERS, errors="ignore"), column], axis=1)


def new_data_notes(stored: StoredFit, frame: pd.DataFrame) -> list[Note]:
    """On the markers in a signature's score. Every row of `frame` was measured."""
    names = selected(stored).index
    values = read_markers(frame, names, np.arange(len(frame)))
    notes = code_notes(names, values)
    if len(lacking := names[np.isnan(values).mean(axis=1) > 0.5]):
        text = (
            f"Most rows of the new data lack {quote(lacking)}, and get the mean of the cohort "
            "that was fitted. Their risks are less accurate than the signature's usually are."
        )
        notes.append(Note(text, "marker_gaps", lacking))
    return notes


def code_notes(names: Sequence[str], values: Floats) -> list[Note]:
    """Among many markers some will have an outlier, so only sure codes are noted."""
    found = (find_suspect(name, marker) for name, marker in zip(names, values, strict=True))
    if not (coded := [suspect for suspect in found if suspect and suspect.is_code]):
        return []
    terms = [suspect.name for suspect in coded]
    text = (
        f"A value such as {max(coded[0].values, key=abs):g} lies far from the others in "
        f"{quote(terms)}, and is taken as real. If it is a code for a gap, make it missing."
    )
    return [Note(text, "suspect_value", terms, serious=True)]


def refuse_uneven_gaps(names: Sequence[str], values: Floats, cohort: Cohort) -> None:
    """Filling such gaps would hide that the markers were measured in another sample."""
    is_case = cohort.outcomes.is_event[cohort.target_rows]
    if is_case.all():
        return
    gaps = np.isnan(values)
    of_cases, of_others, of_all = (
        gaps[:, rows].mean(axis=1) for rows in (is_case, ~is_case, np.s_[:])
    )
    se = np.sqrt(of_all * (1 - of_all) * (1 / is_case.sum() + 1 / np.sum(~is_case)))
    least, z = thresholds.UNEVEN_GAPS
    if len(uneven := np.flatnonzero(np.abs(of_cases - of_others) > np.maximum(least, z * se))):
        first, named = uneven[0], quote((names[k] for k in uneven.tolist()), 3)
        raise DataError(
            f"The gaps in {named} depend on the outcome: the first "
            f"lacks {of_cases[first]:.0%} of the sampled cases, and {of_others[first]:.0%} of the "
            "non-cases. If they were measured in a sample, give its design, and mark it with "
            "sampled=. Otherwise leave those markers out, or fill in their gaps yourself."
        )
