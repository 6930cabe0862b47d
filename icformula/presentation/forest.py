"""Forest plots. Importing this module imports matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes

from icformula.errors import ArgumentError
from icformula.inference.wald import ratio_names
from icformula.notes import serious_notes
from icformula.postestimation.hypotheses import ratio_column
from icformula.presentation import figures
from icformula.presentation.figures import BY_ESTIMATOR, LITERAL, RULE
from icformula.presentation.labels import Labels, blocks
from icformula.presentation.numbers import format_p, format_ratio, ratio_decimals
from icformula.presentation.summary import ESTIMATOR_NAMES, best_table
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats

INDENT = "    "
_GAP = 12  # points between columns


@dataclass(frozen=True)
class Row:
    label: str
    ends: Mapping[str, Floats] = field(default_factory=dict)  # by estimator
    p_values: Mapping[str, float] = field(default_factory=dict)
    is_reference: bool = False
    remark: str = ""
    cases: int | None = None
    is_overall: bool = False


def forest(
    stored: StoredFit,
    terms: Sequence[str] | None,
    level: float,
    labels: Labels,
    estimator: str | None,
    ax: Axes | None,
) -> Axes:
    if not (chosen := stored.coefficient_names(terms)):
        raise ArgumentError("There is no term to plot.")
    estimators = stored.estimators if estimator is None else [stored.estimator(estimator)]
    tables = {name: best_table(stored, level, name) for name in estimators}
    ratio, rows = ratio_names(stored.family.r)[0], []
    columns = [ratio, f"{ratio}_lower", f"{ratio}_upper"]
    shown = [b for b in blocks(stored, labels) if any(x.coefficient in chosen for x in b.lines)]
    shown.sort(
        key=lambda b: min(chosen.index(x.coefficient) for x in b.lines if x.coefficient in chosen)
    )
    for block in shown:
        if block.is_curve and terms is None and not all(other.is_curve for other in shown):
            rows.append(Row(block.label, remark="a curve"))
            continue
        indent = INDENT * (len(block.lines) > 1)
        rows += [Row(block.label)] if indent else []
        for line in block.lines:
            if line.coefficient is None:
                rows.append(Row(indent + line.label, is_reference=True))
            elif line.coefficient in chosen:
                by_estimator = {name: table.loc[line.coefficient] for name, table in tables.items()}
                ends = {name: row[columns].to_numpy() for name, row in by_estimator.items()}
                p_values = {name: row["p_value"] for name, row in by_estimator.items()}
                rows.append(Row(indent + line.label, ends, p_values))
    ax = draw_forest(rows, figures.ratio_title(ratio_column(stored), level), ax)
    return figures.with_notes(ax, serious_notes(stored.notes, chosen, estimator))


def draw_forest(rows: Sequence[Row], title: str, ax: Axes | None) -> Axes:
    """Rows with an estimate are the major ticks. Headings and reference levels are minor ones."""
    estimators = list(dict.fromkeys(name for row in rows for name in row.ends))
    heights = np.array([1 + 0.7 * max(len(row.ends) - 1, 0) for row in rows])
    places = np.cumsum(heights) - heights / 2
    longest = max(len(row.label) for row in rows)
    width = 5.2 + 0.075 * min(longest, 60) + 0.5 * any(row.cases for row in rows)
    ax = figures.axes(ax, 1.2 + 0.24 * heights.sum(), width)
    is_estimated = np.array([bool(row.ends) for row in rows])
    estimated, handles = [row for row in rows if row.ends], {}
    ratios = [
        (place, "1 (reference)", "0")
        for place, row in zip(places, rows, strict=True)
        if row.is_reference
    ]
    ratios += [
        (place, row.remark, "0") for place, row in zip(places, rows, strict=True) if row.remark
    ]
    p_values, decimals = [], ratio_decimals([ends for row in rows for ends in row.ends.values()])
    for index, estimator in enumerate(estimators):
        middle, lower, upper = np.array([row.ends[estimator] for row in estimated], dtype=float).T
        height = places[is_estimated] + 0.7 * (index - (len(estimators) - 1) / 2)
        (color, marker), is_withheld = BY_ESTIMATOR[estimator], np.isnan(lower)
        # A hollow marker has no interval. A filled one without a bar would look very precise.
        ax.plot(
            np.where(is_withheld, middle, np.nan), height, marker, color=color, fillstyle="none"
        )
        handles[ESTIMATOR_NAMES[estimator]] = ax.errorbar(
            np.where(is_withheld, np.nan, middle),
            height,
            xerr=[middle - lower, upper - middle],
            fmt=marker,
            color=color,
            markersize=5,
        )
        is_overall = np.array([row.is_overall for row in estimated]) & ~is_withheld
        if is_overall.any():
            ax.plot(middle[is_overall], height[is_overall], "D", color=color, markersize=8)
        ink = color if len(estimators) > 1 else "0"
        for place, row in zip(height, estimated, strict=True):
            ratios.append((place, format_ratio(row.ends[estimator], " to ", decimals), ink))
            p_values += [(place, format_p(row.p_values[estimator]), ink)] if row.p_values else []
    references = places[[row.is_reference for row in rows]]
    ax.plot(np.ones(len(references)), references, "D", color="0.35", markersize=3.5)
    ax.axvline(1, **RULE)
    ax.set_xscale("log")
    figures.label_log_axis(ax.xaxis, *ax.get_xlim())
    ax.set_xlabel(title, **LITERAL)
    ax.set_ylim(heights.sum(), 0)
    label_rows(ax, rows, places, is_estimated)
    heading = title.partition("\n")[0].replace("Hazard ratio", "HR").replace("Odds ratio", "OR")
    cases = [
        (place, f"{row.cases:,}", "0")
        for place, row in zip(places, rows, strict=True)
        if row.cases is not None
    ]
    write_columns(ax, {"Cases": cases, heading: ratios, "p": p_values})
    if len(handles) > 1:
        figures.legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def label_rows(ax: Axes, rows: Sequence[Row], places: Floats, is_estimated: np.ndarray) -> None:
    labels = np.array([row.label for row in rows], dtype=object)
    for minor, among in [(False, is_estimated), (True, ~is_estimated)]:
        ax.set_yticks(places[among], labels[among], minor=minor, ha="left", **LITERAL)
    width = figures.widest(ax.get_yticklabels(which="both"))
    ax.tick_params(axis="y", which="both", length=0, pad=width + _GAP / 2)
    ax.spines["left"].set_visible(False)


def write_columns(ax: Axes, columns: Mapping[str, list[tuple[float, str, str]]]) -> None:
    """To the right of the plot. Each cell has a height, a text and a colour."""
    left = float(_GAP)
    for heading, cells in ((name, column) for name, column in columns.items() if column):
        texts = [
            ax.annotate(
                text,
                (1, place),
                (left, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                annotation_clip=False,
                va="center",
                size="small",
                color=color,
                weight="bold" if place < 0 else None,
            )
            for place, text, color in [(-0.4, heading, "0"), *cells]
        ]
        left += figures.widest(texts) + _GAP
