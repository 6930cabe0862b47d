"""The best markers of a scan, as a journal prints them."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icformula.errors import check_count, quote
from icformula.manuscript.table import ManuscriptTable, Row
from icformula.presentation.numbers import format_p, format_ratio, ratio_decimals
from icformula.scans.ranking import Ranking

_RATIOS = {"hazard_ratio": "HR", "odds_ratio": "OR", "exp_estimate": "exp(coef)"}
_P_VALUES = {"p_value": "p", "fdr": "FDR", "fwer": "Family-wise p"}
_ESTIMATORS = {
    "ipw": " The sample is weighted by the inverse of its probabilities.",
    "update": " The weighted sample is updated with the whole cohort (Zhou and Wong).",
}


def scan_table(
    result: xr.Dataset,
    labels: Mapping[Any, str] | None = None,
    *,
    top: int | None = 10,
    term: str | None = None,
    estimator: str | None = None,
    caption: str = "",
    notes: bool = True,
) -> ManuscriptTable:
    """The markers with the smallest p-values, with their ratios and adjusted p-values.

    Parameters
    ----------
    result : xarray.Dataset
        From :func:`scan`.
    labels : dict, optional
        What to print for a marker.
    top : int or None
        How many markers to show. None shows all that have a p-value.
    term, estimator : str, optional
        By default the first term that most markers have, and the update if there is one.
    caption : str
    notes : bool
        Add the serious notes to the footnotes. Turn it off once you have dealt with them.

    Returns
    -------
    ManuscriptTable

    Examples
    --------
    >>> import icformula as icf
    >>> result = icf.scan("Surv_ic(L, R) ~ marker", icf.simulate(), markers=["Z", "Xstar"])
    >>> list(icf.scan_table(result, {"Z": "Age"}, top=1).to_frame().index)
    ['Age']
    """
    if top is not None:
        check_count("top", top, 1, sys.maxsize)
    ranking = Ranking.of(result, term, estimator)
    shown, cells = ranking.markers.iloc[:top], {}
    if shown["n_missing"].any():
        cells["Missing"] = [f"{count:,}" for count in shown["n_missing"]]
    if (ratio := ranking.ratio) is not None:
        ends = shown[[ratio, f"{ratio}_lower", f"{ratio}_upper"]].to_numpy()
        decimals = ratio_decimals(ends)
        cells[f"{_RATIOS[ranking.ratio_name]} ({100 * result.attrs['level']:.4g}% CI)"] = [
            "not estimated" if np.isnan(row[0]) else format_ratio(row, " to ", decimals)
            for row in ends
        ]
    cells |= {title: list(map(_small_p, shown[name])) for name, title in _P_VALUES.items()}
    rows = list(map(Row, ranking.names(labels), zip(*cells.values(), strict=True)))
    footnotes = [*_footnotes(result, ranking, shown), *(ranking.notes_on(shown) if notes else [])]
    columns = [("", title) for title in cells]
    return ManuscriptTable(columns, rows, footnotes, shown.reset_index(), caption)


def _small_p(p_value: float) -> str:
    """Among many tests, it matters how far a p-value is below 0.001."""
    if p_value < 1e-300:
        return "<1e-300"
    return f"{p_value:.1e}" if p_value < 0.001 else format_p(p_value)


def _footnotes(result: xr.Dataset, ranking: Ranking, shown: pd.DataFrame) -> list[str]:
    attrs, is_calibrated = result.attrs, shown["calibrated"]
    among = (
        f", among those with {attrs['subset']}"
        if attrs.get("subset", "(subset)") != "(subset)"
        else ""
    )
    test = "a score test" if is_calibrated.any() else "a Wald test"
    if is_calibrated.any() and not is_calibrated.all():
        test += ", or from a Wald test for a marker with several coefficients"
    notes = [
        f"Each marker was analysed by itself, as {ranking.term} in {attrs['formula']}. There were "
        f"{attrs['n_subjects']:,} subjects in the fit and {attrs['n_cases']:,} events{among}."
        f"{_ESTIMATORS.get(ranking.estimator, '')}",
        f"p is from {test}. FDR is Benjamini and Hochberg's adjustment for all "
        f"{ranking.n_tested:,} markers that were tested. The family-wise p "
        + ("allows for their correlation." if is_calibrated.any() else "is Bonferroni's."),
    ]
    if ranking.ratio is not None and len(shown) < ranking.n_tested:
        notes.append(
            "These markers were chosen by their p-values, so their ratios are exaggerated."
        )
    if shown["n_missing"].any():
        treatment = (
            "Each set was compared among its members who have it."
            if ranking.is_matched
            else "The others of their case status and sampling stratum were reweighted to stand "
            "for them."
        )
        notes.append(f"Missing: subjects who lack the marker. {treatment}")
    if len(raised := shown.index[["common_limit" in codes for codes in shown["note_codes"]]]):
        notes.append(
            f"Cases and non-cases had unequal detection limits of {quote(raised)}, so the lower "
            "limits were raised to a common one."
        )
    return notes
