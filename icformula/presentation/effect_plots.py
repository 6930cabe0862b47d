"""Plots of one variable's effect. Importing this module imports matplotlib."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from icformula.formula.encoding import Encoding
from icformula.formula.terms import Factor
from icformula.postestimation.prediction import ENDS
from icformula.presentation import figures
from icformula.presentation.figures import COLORS, DASHES, FEWEST_JOINED, LITERAL, RULE
from icformula.presentation.forest import INDENT, Row, draw_forest
from icformula.presentation.labels import Labels
from icformula.presentation.numbers import format_p
from icformula.storage.profile import Profile
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats

_TESTS = {"p_overall": "overall", "p_nonlinear": "non-linearity", "p_trend": "trend"}
_OVERALL = "Overall (weighted mean)"
_HISTOGRAM_HEIGHT = 0.18  # of the plot


def effects(stored: StoredFit, result: xr.Dataset, labels: Labels, ax: Axes | None) -> Axes:
    plot = _EffectPlot(result, stored.encoding, stored.profile, labels)
    is_curve = result["value"].dtype.kind in "fi" and result.sizes["value"] >= FEWEST_JOINED
    ax = plot.curves(ax) if is_curve else plot.forest(ax)
    ax.set_title(plot.tests(), loc="left", size="small", **LITERAL)
    return ax


def _draw_histogram(ax: Axes, edges: list[float], shares: list[float]) -> None:
    """In a strip below the curves, with its own axis on the right."""
    (low, high), limits = ax.get_ylim(), ax.get_xlim()
    ax.set_ylim(high * (low / high) ** (1 / (1 - _HISTOGRAM_HEIGHT)), high)
    strip = ax.inset_axes((0, 0, 1, _HISTOGRAM_HEIGHT), sharex=ax, facecolor="none", zorder=0)
    percents = 100 * np.array(shares)
    strip.bar(edges[:-1], percents, np.diff(edges), align="edge", color="0.8", edgecolor="white")
    strip.spines[["left", "top", "bottom"]].set_visible(False)
    strip.tick_params(bottom=False, labelbottom=False, labelsize="x-small")
    strip.yaxis.set(ticks_position="right", label_position="right")
    strip.set_ylabel("% of cohort", size="x-small")
    ax.set_xlim(limits)


@dataclass(frozen=True)
class _EffectPlot:
    result: xr.Dataset
    encoding: Encoding
    profile: Profile
    labels: Labels

    def curves(self, ax: Axes | None) -> Axes:
        ax, handles, attrs = figures.axes(ax), {}, self.result.attrs
        for (name, ratios), color, dash in zip(self._groups(), cycle(COLORS), cycle(DASHES)):
            ratios = ratios.sortby("value")
            (handles[name],) = ax.plot(
                ratios["value"], ratios["estimate"], color=color, linestyle=dash
            )
            figures.band(ax, ratios["value"], ratios["lower"], ratios["upper"], color)
        ax.axhline(1, **RULE)
        ax.set_yscale("log")
        ax.margins(x=0)
        figures.label_log_axis(ax.yaxis, *ax.get_ylim())
        if histogram := self.profile["variables"].get(attrs["variable"], {}).get("histogram"):
            _draw_histogram(ax, histogram["edges"], histogram["shares"])
        reference = self._level("variable", attrs["reference"])
        ax.set_xlabel(f"{self._name('variable')} (reference: {reference})", **LITERAL)
        ax.set_ylabel(figures.ratio_title(attrs["ratio"], attrs["level"]))
        if "by" in attrs:
            above_histogram = (0, _HISTOGRAM_HEIGHT, 1, 1 - _HISTOGRAM_HEIGHT)
            figures.legend(ax, handles, self._name("by"), bbox_to_anchor=above_histogram)
        return ax

    def forest(self, ax: Axes | None) -> Axes:
        attrs, values = self.result.attrs, self.result["value"].values.tolist()
        names = [self._level("variable", value) for value in values]
        compared = [k for k, v in enumerate(values) if attrs["reference"] not in (v, str(v))]

        def row(label: str, ends: Floats, k: int, **more: Any) -> Row:
            if k not in compared:
                return Row(label, is_reference=True)
            return Row(label, {attrs["estimator"]: ends[:, k]}, **more)

        parts = [
            (label, ratios.to_dataarray().values, cases)
            for (label, ratios), cases in zip(self._groups(), self._cases(), strict=True)
        ]
        overall = np.array([attrs.get(f"overall_{end}", []) for end in ENDS])
        total = self.profile["cases"] if parts[0][2] is not None else None

        title, rows = figures.ratio_title(attrs["ratio"], attrs["level"]), []
        title += f"\n{self._name('variable')}" if "by" in attrs else ""
        if "by" in attrs and len(compared) == 1:
            # One comparison in each subgroup: name it once, and give each subgroup one row.
            (k,) = compared
            if (values[k], attrs["reference"]) != (1, 0):
                title += f": {names[k]} against {self._level('variable', attrs['reference'])}"
            rows = [Row(self._name("by"))]
            rows += [row(INDENT + label, ends, k, cases=cases) for label, ends, cases in parts]
            if overall.size:
                rows.append(row(_OVERALL, overall, k, cases=total, is_overall=True))
            return draw_forest(rows, title, ax)
        for label, ends, cases in parts:
            heading = f"{self._name('by')}: {label}" if "by" in attrs else self._name("variable")
            rows.append(Row(heading, cases=cases))
            rows += [row(INDENT + name, ends, k) for k, name in enumerate(names)]
        if overall.size:
            rows.append(Row(_OVERALL, cases=total))
            rows += [
                row(INDENT + name, overall, k, is_overall=True) for k, name in enumerate(names)
            ]
        return draw_forest(rows, title, ax)

    def tests(self) -> str:
        attrs, parts = self.result.attrs, []
        for key, name in ({"p_interaction": "interaction"} if "by" in attrs else _TESTS).items():
            if text := format_p(attrs.get(key, float("nan"))):
                parts.append(
                    f"{name} p " + (f"{text[0]} {text[1:]}" if text[0] in "<>" else f"= {text}")
                )
        text = "; ".join([*parts, f"at {attrs['at']}"] if attrs["at"] else parts)
        return text[:1].upper() + text[1:]

    def _groups(self) -> list[tuple[str, xr.Dataset]]:
        if "by" not in self.result.attrs:
            return [("", self.result)]
        values = self.result["group"].values.tolist()
        return [(self._level("by", v), self.result.isel(group=k)) for k, v in enumerate(values)]

    def _cases(self) -> list[int | None]:
        """Of each subgroup, where the fit has counted them."""
        if "by" not in self.result.attrs:
            return [None]
        counted = self.profile["cases_by_level"] | self.profile.get("cases_by_value", {})
        cases = counted.get(self.result.attrs["by"], {})
        found = [cases.get(level_label(group)) for group in self.result["group"].values.tolist()]
        return [None] * len(found) if None in found else found

    def _factor(self, role: str) -> Factor:
        text = self.result.attrs[role]
        return Factor(text, "lookup" if text in self.encoding.kinds else "python")

    def _name(self, role: str) -> str:
        return self.labels.of_factor(self._factor(role), self.encoding.state)

    def _level(self, role: str, value: Any) -> str:
        value = float(f"{value:.6g}") if isinstance(value, float) else value
        return self.labels.of_factor_level(self._factor(role), value, self.encoding.state)
