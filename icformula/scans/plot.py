"""The volcano plot of a scan."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from icformula.errors import check_count, check_fraction
from icformula.scans.ranking import Ranking

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 100
_FARTHEST = 1000  # a ratio beyond this, with a large p-value, would only squeeze the others
_MOST_DRAWN_POINTS = 5000  # more become a picture inside a PDF, which would otherwise be huge


def plot_scan(
    result: xr.Dataset,
    labels: Mapping[Any, str] | None = None,
    *,
    top: int = 5,
    alpha: float = 0.05,
    term: str | None = None,
    estimator: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A volcano plot: each marker's p-value against its ratio.

    A scan with ``estimates=False`` has no ratios, so its p-values are drawn against those that
    independent noise would give.

    Parameters
    ----------
    result : xarray.Dataset
        From :func:`scan`.
    labels : dict, optional
        What to print for a marker.
    top : int
        The most markers to name, among those whose ``fdr`` is under `alpha`. A name that would
        cover a better marker's is left out.
    alpha : float
        Markers whose ``fwer`` or ``fdr`` is under this get a colour.
    term, estimator : str, optional
        By default the first term that most markers have, and the update if there is one.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import icformula as icf
    >>> result = icf.scan("Surv_ic(L, R) ~ marker", icf.simulate(), markers=["Z", "Xstar"])
    >>> icf.plot_scan(result).get_xlabel()
    'Hazard ratio for marker'
    """
    from icformula.presentation import figures  # matplotlib is slow to load

    check_count("top", top, 0, _MOST_NAMES)
    check_fraction("alpha", alpha)
    ranking = Ranking.of(result, term, estimator)
    markers, ax = ranking.markers.assign(name=ranking.names(labels)), figures.axes(ax, height=4.2)
    markers["y"] = -np.log10(np.maximum(markers["p_value"], 1e-308))
    if ranking.ratio is None:
        markers["x"] = -np.log10((np.arange(len(markers)) + 0.5) / len(markers))
        ax.axline((0, 0), slope=1, **figures.RULE)
        ax.set_xlabel("Expected $-\\log_{10} p$")
    else:
        is_near = markers[ranking.ratio].between(1 / _FARTHEST, _FARTHEST)
        markers["x"] = markers[ranking.ratio].where(
            is_near | (markers[["fdr", "fwer"]].min(axis=1) < alpha)
        )
        ax.axvline(1, **figures.RULE)
        ax.set_xscale("log")
        title = figures.ratio_title(ranking.ratio_name, 0.95).partition(" (")[0]
        ax.set_xlabel(f"{title} for {ranking.term}", **figures.LITERAL)

    is_familywise, is_found = markers["fwer"] < alpha, markers["fdr"] < alpha
    kinds = [
        (f"Family-wise p < {alpha:g}", is_familywise, figures.COLORS[1], "D"),
        (f"FDR < {alpha:g}", is_found & ~is_familywise, figures.COLORS[0], "o"),
        (
            "Other markers" if (is_found | is_familywise).any() else f"FDR ≥ {alpha:g}",
            ~is_found & ~is_familywise,
            "0.65",
            ".",
        ),
    ]
    handles = {}
    for title, among, color, shape in kinds:
        if len(points := markers[among].dropna(subset="x")):
            is_many = len(points) > _MOST_DRAWN_POINTS
            style: dict[str, Any] = {"color": color, "markersize": 4.5, "rasterized": is_many}
            (handles[title],) = ax.plot(points["x"], points["y"], shape, **style)
    ax.margins(x=0.12)
    ax.set_ylim(0, 1.08 * max(markers["y"].max(), 1))
    ax.set_ylabel("$-\\log_{10} p$")
    if ranking.ratio is not None:
        figures.label_log_axis(ax.xaxis, *ax.get_xlim())
    figures.legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    found = markers[is_found | is_familywise]
    _write_names(ax, found.dropna(subset="x").head(top), figures.LITERAL)
    notes = ranking.notes_on(found)
    if n_absent := int(markers["x"].isna().sum()):
        notes.append(
            f"{n_absent:,} of the markers have a p-value but no estimate, or one too uncertain to "
            "fit on the axis, and are not drawn."
        )
    return figures.with_notes(ax, notes)


def _write_names(ax: Axes, markers: pd.DataFrame, style: dict[str, Any]) -> None:
    """Each goes to the right of its point, or else to the left, if there is room."""
    taken: list[Any] = []
    for name, x, y in markers[["name", "x", "y"]].itertuples(index=False):
        for offset, side in [(5, "left"), (-5, "right")]:
            place: dict[str, Any] = {"textcoords": "offset points", "ha": side, "va": "center"}
            text = ax.annotate(name, (x, y), (offset, 0), size="small", **place, **style)
            if not (box := text.get_window_extent()).count_overlaps(taken):
                taken.append(box)
                break
            text.remove()
