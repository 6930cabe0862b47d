"""Plots of one variable's effect. Importing this module imports matplotlib."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from icformula.formula.encoding import Encoding
from icformula.formula.terms import Factor
from icformula.presentation import figures
from icformula.presentation.figures import COLORS, DASHES, FEWEST_JOINED, LITERAL, RULE
from icformula.presentation.forest import INDENT, Row, draw_forest
from icformula.presentation.labels import Labels
from icformula.presentation.numbers import format_p
from icformula.storage.stored_fit import StoredFit

_TESTS = {"p_overall": "overall", "p_nonlinear": "non-linearity", "p_trend": "trend"}


def effects(stored: StoredFit, result: xr.Dataset, labels: Labels, ax: Axes | None) -> Axes:
    plot = _EffectPlot(result, stored.encoding, labels)
    is_curve = result["value"].dtype.kind in "fi" and result.sizes["value"] >= FEWEST_JOINED
    ax = plot.curves(ax) if is_curve else plot.forest(ax)
    ax.set_title(plot.tests(), loc="left", size="small", **LITERAL)
    return ax


@dataclass(frozen=True)
class _EffectPlot:
    result: xr.Dataset
    encoding: Encoding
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
        reference = self._level("variable", attrs["reference"])
        ax.set_xlabel(f"{self._name('variable')} (reference: {reference})", **LITERAL)
        ax.set_ylabel(figures.ratio_title(attrs["ratio"], attrs["level"]))
        if "by" in attrs:
            figures.legend(ax, handles, self._name("by"))
        return ax

    def forest(self, ax: Axes | None) -> Axes:
        attrs, values = self.result.attrs, self.result["value"].values.tolist()
        names = [self._level("variable", value) for value in values]
        compared = [k for k, v in enumerate(values) if attrs["reference"] not in (v, str(v))]

        def row(label: str, ratios: xr.Dataset, k: int) -> Row:
            if k not in compared:
                return Row(INDENT + label, is_reference=True)
            return Row(
                INDENT + label, {attrs["estimator"]: ratios.isel(value=k).to_dataarray().values}
            )

        title, rows = figures.ratio_title(attrs["ratio"], attrs["level"]), []
        title += f"\n{self._name('variable')}" if "by" in attrs else ""
        if "by" in attrs and len(compared) == 1:
            # One comparison in each subgroup: name it once, and give each subgroup one row.
            if (values[compared[0]], attrs["reference"]) != (1, 0):
                title += (
                    f": {names[compared[0]]} against {self._level('variable', attrs['reference'])}"
                )
            rows = [Row(self._name("by")), *(row(*group, compared[0]) for group in self._groups())]
            return draw_forest(rows, title, ax)
        for group, ratios in self._groups():
            rows.append(
                Row(f"{self._name('by')}: {group}" if "by" in attrs else self._name("variable"))
            )
            rows += [row(name, ratios, k) for k, name in enumerate(names)]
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

    def _factor(self, role: str) -> Factor:
        text = self.result.attrs[role]
        return Factor(text, "lookup" if text in self.encoding.kinds else "python")

    def _name(self, role: str) -> str:
        return self.labels.of_factor(self._factor(role), self.encoding.state)

    def _level(self, role: str, value: Any) -> str:
        value = float(f"{value:.6g}") if isinstance(value, float) else value
        return self.labels.of_factor_level(self._factor(role), value, self.encoding.state)
