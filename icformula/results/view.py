"""The part of a Fit that reads its tree: estimates, tables, and saving."""

from __future__ import annotations

import html
import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from icformula.errors import UnavailableError, check_choice
from icformula.results.describe import Fields, show_fields, show_notes
from icformula.results.netcdf import write_netcdf
from icformula.results.summary import draws_table, estimates_table


class View:
    def __init__(
        self, tree: xr.DataTree, context: Mapping[str, Any] | None = None, trusted: bool = False
    ) -> None:
        self._tree = tree
        self._context = dict(context or {})
        self._trusted = trusted  # the formula was typed by the caller, not read from a file

    @property
    def datatree(self) -> xr.DataTree:
        """Everything that the fit knows, as it is saved."""
        return self._tree

    @property
    def estimates(self) -> xr.Dataset:
        """``estimate``, ``se`` and ``cov`` by estimator and term."""
        return self._tree["estimates"].to_dataset()

    @property
    def draws(self) -> xr.Dataset:
        """The bootstrap draws that converged, by chain, draw and term."""
        return self._group("draws", 'A sandwich fit has no draws. Refit with variance="bootstrap".')

    @property
    def update(self) -> xr.Dataset:
        """The working estimates, the covariance blocks, and the gain and shift that they give."""
        reasons = [note for note in self.notes if note.startswith("There is no update")]
        return self._group("update", reasons[0] if reasons else "A full cohort needs no update.")

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the best estimator that the data allow."""
        return pd.Series(self._best("estimate"), self._terms(), name=self._estimator(None))

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(self._best("se"), self._terms(), name=self._estimator(None))

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return pd.DataFrame(self._best("cov"), self._terms(), self._terms())

    @property
    def loglik(self) -> float:
        """The target model's maximised weighted log-likelihood."""
        return float(self._tree.attrs["loglik"])

    @property
    def notes(self) -> list[str]:
        """What a reader must know: dropped subjects, failed draws, a withheld update and so on."""
        return json.loads(self._tree.attrs["notes"])

    def summary(self, kind: str = "estimates", *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the results.

        Parameters
        ----------
        kind : {"estimates", "draws"}
            ``"estimates"`` sets the estimators side by side, with columns such as
            ``("update", "se")``. ``"draws"`` describes the bootstrap draws as ArviZ does.
        level : float
            The coverage of the intervals.

        Examples
        --------
        >>> import icformula as icf
        >>> fit = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate()).fit()
        >>> list(fit.summary()["mle"].columns[:5])
        ['estimate', 'se', 'lower', 'upper', 'hazard_ratio']
        """
        check_choice("kind", kind, ["estimates", "draws"])
        return (
            draws_table(self.draws, level)
            if kind == "draws"
            else estimates_table(self._tree, level)
        )

    def to_arviz(self) -> Any:
        """The draws as the ``posterior`` group of the container that the installed ArviZ takes."""
        draws = self.draws.copy(deep=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 when imported
            import arviz
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=draws)
        return xr.DataTree.from_dict({"posterior": draws})

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the fit for :func:`open_fit`. A failure leaves any earlier file whole."""
        write_netcdf(self._tree, path)

    def __repr__(self) -> str:
        return self._report(level=0.95)

    def _report(self, level: float) -> str:
        table = repr(self.summary(level=level))
        return "\n\n".join(
            filter(None, [show_fields(self._fields()), table, show_notes(self.notes)])
        )

    def _repr_html_(self) -> str:
        head, notes = (
            html.escape(t) for t in (show_fields(self._fields()), show_notes(self.notes))
        )
        table = self.summary()._repr_html_()
        return f"<pre>{head}</pre>\n{table}" + (f"\n<pre>{notes}</pre>" if notes else "")

    def _fields(self) -> Fields:
        attrs = self._tree.attrs
        variance = attrs["variance"]
        if attrs["draws"]:
            variance += f", {attrs['draws']:,} draws, seed {attrs['seed']}"
        variance += ", small-sample corrected" if attrs["small_sample"] else ""
        return [*map(tuple, json.loads(attrs["description"])), ("Variance", variance)]

    def _group(self, name: str, why_not: str) -> xr.Dataset:
        if name not in self._tree.children:
            raise UnavailableError(why_not)
        return self._tree[name].to_dataset()

    def _estimator(self, name: str | None) -> str:
        available = self._tree["estimates"].dataset["estimator"].values.tolist()
        name = available[-1] if name is None else name
        check_choice("estimator", name, available)
        return name

    def _best(self, variable: str) -> Any:
        return self._tree["estimates"].dataset[variable].values[-1].copy()

    def _terms(self) -> pd.Index:
        return pd.Index(self._tree["estimates"].dataset["term"].values.tolist(), name="term")
