"""The tables of Fit.summary(), and how they are shown."""

from __future__ import annotations

import html
import shutil
import warnings
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from icformula.errors import check_choice, check_fraction, quote
from icformula.inference.wald import ratio_names, wald_columns
from icformula.presentation.numbers import decimals_for, format_ratio, ratio_decimals
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats

ESTIMATOR_NAMES = {
    "ipw": "IPW",
    "update": "Update",
    "mle": "Full cohort",
    "likelihood": "Likelihood",
}

SummaryKind = Literal["estimates", "draws"]


def estimator_titles(stored: StoredFit) -> dict[str, str]:
    return ESTIMATOR_NAMES | ({"mle": "Matched sets"} if stored.is_matched else {})


def summarize(stored: StoredFit, kind: SummaryKind, level: float) -> pd.DataFrame:
    check_choice("kind", kind, get_args(SummaryKind))
    return draws_table(stored.draws, level) if kind == "draws" else estimates_table(stored, level)


def best_series(stored: StoredFit, variable: str) -> pd.Series:
    best = stored.estimator(None)
    return pd.Series(stored.estimates[variable].loc[best].values.copy(), _terms(stored), name=best)


def best_table(stored: StoredFit, level: float, estimator: str | None) -> pd.DataFrame:
    """One estimator's part of the summary, without its comparison with IPW."""
    table = pd.DataFrame(estimates_table(stored, level))[stored.estimator(estimator)]
    table.attrs = {}
    return table.drop(columns=["relative_efficiency", "mcse"], errors="ignore")


def tidy(stored: StoredFit, level: float, estimator: str | None) -> pd.DataFrame:
    table = best_table(stored, level, estimator)
    table.insert(2, "statistic", table["estimate"] / table["se"])
    return table.assign(estimator=stored.estimator(estimator)).reset_index()


def best_covariance(stored: StoredFit) -> pd.DataFrame:
    covariance = stored.estimates["cov"].loc[stored.estimator(None)].values
    return pd.DataFrame(covariance.copy(), _terms(stored), _terms(stored))


def _terms(stored: StoredFit) -> pd.Index:
    return pd.Index(stored.estimates["term"].values.tolist(), name="term")


def to_arviz(stored: StoredFit) -> Any:
    draws = stored.draws.copy(deep=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 when imported
        import arviz
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=draws)
    return xr.DataTree.from_dict({"posterior": draws})


def estimates_table(stored: StoredFit, level: float) -> Summary:
    tree = stored.tree
    estimates, r = tree["estimates"].dataset, float(tree.attrs["family_r"])
    columns: dict[tuple[str, str], Floats] = {}
    for index, estimator in enumerate(estimates["estimator"].values.tolist()):
        pooled = {
            name: estimates[name].values[index] for name in ("df", "fmi") if name in estimates
        }
        estimate, se = (estimates[name].values[index] for name in ("estimate", "se"))
        figures = wald_columns(estimate, se, level, r, pooled.get("df")) | pooled
        if estimator == "update":
            figures |= {
                name: tree["update"].dataset[name].values
                for name in ("relative_efficiency", "mcse")
            }
        if estimator == "likelihood":
            figures["relative_efficiency"] = (estimates["se"].values[0] / se) ** 2
        columns |= {(estimator, name): values for name, values in figures.items()}
    table = Summary(columns, index=pd.Index(estimates["term"].values.tolist(), name="term"))
    table.attrs = {"level": level, "family_r": r, "shown_columns": len(columns)}
    table.attrs |= {"heading": stored.ratio_heading, "titles": estimator_titles(stored)}
    return table


def draws_table(draws: xr.Dataset, level: float) -> pd.DataFrame:
    """As ArviZ lays it out. The draws are independent, so there are no chain diagnostics."""
    check_fraction("level", level)
    rows = {}
    for estimator in (name for name in ESTIMATOR_NAMES if name in draws):
        for term, values in zip(
            draws["term"].values, np.sort(draws[estimator].values[0].T), strict=True
        ):
            count, sd = len(values), values.std(ddof=1)
            inside = int(level * count)
            start = np.argmin(values[inside:] - values[: count - inside])
            squares = (values - values.mean()) ** 2
            rows[f"{estimator}[{term}]"] = [
                *(values.mean(), sd, values[start], values[start + inside]),
                *(sd / np.sqrt(count), squares.std() / (2 * sd * np.sqrt(count))),
            ]
    ends = [f"hdi_{100 * share:.4g}%" for share in (0.5 - level / 2, 0.5 + level / 2)]
    names = ["mean", "sd", *ends, "mcse_mean", "mcse_sd"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=names)


class Summary(pd.DataFrame):
    """A DataFrame that prints as a results table. Whatever is derived from it is a plain one."""

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        blocks = self._blocks()
        if not blocks:
            return "(no covariates)" if self.empty else repr(pd.DataFrame(self))
        terms = ["", "", *map(str, self.index)]
        terms = [term.ljust(max(map(len, terms))) for term in terms]
        texts = [_block_lines(title, block) for title, block in blocks.items()]
        together = ["   ".join(parts).rstrip() for parts in zip(terms, *texts, strict=True)]
        if max(map(len, together)) <= shutil.get_terminal_size((140, 0)).columns:
            return "\n".join(together)
        apart = (map("   ".join, zip(terms, text, strict=True)) for text in texts)
        return "\n\n".join("\n".join(lines) for lines in apart)

    def _repr_html_(self) -> str:
        blocks = self._blocks()
        if not blocks:
            return f"<pre>{html.escape(repr(self))}</pre>"
        # Notebooks would typeset a name between dollar signs.
        table = pd.concat(blocks, axis=1).rename_axis(index=None).to_html(border=0)
        return table.replace("$", "<span>$</span>")

    def _blocks(self) -> dict[str, pd.DataFrame]:
        """Each estimator's columns as text; none if the user has changed the columns."""
        if (
            self.empty
            or self.shape[1] != self.attrs.get("shown_columns")
            or self.columns.nlevels != 2
        ):
            return {}
        ratio, short = ratio_names(self.attrs["family_r"])[0], self.attrs["heading"]
        columns = [ratio, f"{ratio}_lower", f"{ratio}_upper"]
        ends = {name: self[name][columns].to_numpy() for name in self.columns.unique(0)}
        blocks, decimals = {}, ratio_decimals(list(ends.values()))
        for estimator in ends:
            figures = self[estimator]
            ratios = [format_ratio(row, decimals=decimals) for row in ends[estimator]]
            text = {
                "coef": list(map(_number, figures["estimate"], figures["se"])),
                "se": list(map(_number, figures["se"], figures["se"])),
                f"{short} ({100 * self.attrs['level']:.4g}% CI)": ratios,
                "p": ["<0.001" if p < 0.001 else _plain(p, 3) for p in figures["p_value"]],
            }
            if "fmi" in figures:
                text["FMI"] = [_plain(value, 2) for value in figures["fmi"]]
            if "relative_efficiency" in figures:
                text["RE"] = [_plain(value, 2) for value in figures["relative_efficiency"]]
            if "mcse" in figures and (figures["mcse"] > 0).any():
                text["mcse"] = list(map(_number, figures["mcse"], figures["se"]))
            blocks[self.attrs["titles"][estimator]] = pd.DataFrame(text, index=self.index)
        return blocks


class Proportionality(pd.DataFrame):
    """A DataFrame that prints the cure below any test that fails."""

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [repr(pd.DataFrame(self)), self._cure()]))

    def _repr_html_(self) -> str:
        cure = self._cure() and f"<pre>{html.escape(self._cure())}</pre>"
        return pd.DataFrame(self).to_html() + cure

    def _cure(self) -> str:
        failed = [
            term for term, p in self.get("p_value", {}).items() if p < 0.05 and term != "GLOBAL"
        ]
        if not failed:
            return ""
        cure = "For an effect in each period,\nwrite "
        cure += f"{failed[0]}:period(1, 3), with your own cut points."
        if self.attrs.get("several_outcomes"):
            cure = "Report it as an average over time,\nor put a factor in strata()."
        return f"The effect of {quote(failed)} seems to change with time. {cure}"


def _block_lines(title: str, block: pd.DataFrame) -> list[str]:
    columns = [[name, *values] for name, values in block.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    lines = ["  ".join(cells) for cells in zip(*padded, strict=True)]
    return [f" {title} ".center(len(lines[0]), "-"), *lines]


def _plain(value: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{decimals}f}"


def _number(value: float, se: float) -> str:
    decimals = decimals_for(se, 3)
    return f"{value:.2e}" if decimals > 6 or abs(value) >= 1e5 else _plain(value, decimals)
