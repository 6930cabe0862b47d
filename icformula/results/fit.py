"""Fit: a view of one tree, the analyses that follow from it, and their plots."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from icformula.errors import ArgumentError, UnavailableError, check_choice, suggest
from icformula.formula.storage import load_columns, load_encoding
from icformula.results.analyses import Analyses
from icformula.results.curves import WITHHELD, Curves
from icformula.results.netcdf import read_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 200
_MOST_CURVES = 20
_FEWEST_JOINED = 11


class Fit(Analyses):
    """The result of :meth:`Model.fit` or :func:`open_fit`.

    All that it knows is in :attr:`datatree`, so a reopened fit does what a fresh one does. It
    holds no subject-level data unless it was fitted with ``keep_data=True``. Every plot draws on
    `ax`, or else on a new figure, and returns the axes.
    """

    def plot_forest(
        self, terms: Sequence[str] | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot the ratios of all or some `terms` with their intervals, IPW beside the update."""
        from icformula.results import plots

        table = self.summary(level=level).loc[self._known_terms(terms)]
        return plots.forest(table, level, float(self._tree.attrs["family_r"]), ax)

    def plot_curves(
        self,
        newdata: Any = None,
        times: ArrayLike | None = None,
        kind: str = "survival",
        *,
        level: float = 0.95,
        estimator: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot :meth:`predict` with its bands, by default over the whole follow-up.

        The legend shows the rows' labels if they are text, and else the values that differ.
        """
        from icformula.results import plots

        frame, covariates = self._encode(newdata)
        if len(frame) > _MOST_CURVES:
            raise ArgumentError(
                f"newdata has {len(frame):,} rows, and a plot takes {_MOST_CURVES}. Pick a few."
            )
        if times is None:
            curves = Curves.saved(self._tree, self._estimator(estimator))
            times = np.linspace(*curves.span(covariates), _CURVE_POINTS)
        names = [str(label) for label in frame.index]
        variables = load_encoding(self._tree.attrs["encoding"]).kinds
        varying = [name for name in variables if frame[name].nunique() > 1]
        if varying and not all(isinstance(label, str) for label in frame.index):
            shown = [[f"{name} = {_short(value)}" for value in frame[name]] for name in varying]
            names = [", ".join(parts) for parts in zip(*shown, strict=True)]
        prediction = self.predict(frame, times, kind, level=level, estimator=estimator)
        return plots.curves(prediction.sortby("time"), names, ax)

    def plot_standardized_risk(
        self,
        variable: str,
        time: float,
        values: Sequence[Any] | None = None,
        *,
        quantity: str = "risk",
        reference: Any = None,
        data: Any = None,
        level: float = 0.95,
        estimator: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot one `quantity` of :meth:`standardized_risk`: "risk", "difference" or "ratio"."""
        from icformula.results import plots

        check_choice("quantity", quantity, ["risk", "difference", "ratio"])
        risks = self.standardized_risk(
            variable, time, values, reference=reference, data=data, level=level, estimator=estimator
        )
        joined = risks["value"].dtype.kind in "fi" and risks.sizes["value"] >= _FEWEST_JOINED
        return plots.standardized_risk(risks, quantity, joined, ax)

    def plot_goodness_of_fit(
        self, by: str | None = None, *, data: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot :meth:`goodness_of_fit`: fitted curves over the weighted Turnbull estimate."""
        from icformula.results import plots

        return plots.goodness(self.goodness_of_fit(by, data=data), by, ax)

    def plot_draws(self, term: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the draws of one `term`, by default the first, before and after the update."""
        from icformula.results import plots

        name = self._known_terms(term)[0]
        if self.estimates["se"].sel(term=name).isnull().any():
            raise UnavailableError(f"The spread of '{name}' {WITHHELD}")
        return plots.draws(self.draws, self.estimates, name, ax)

    def _known_terms(self, terms: str | Sequence[str] | None) -> list[str]:
        """Coefficients by name. A term such as a factor stands for all its columns."""
        columns, chosen = load_columns(self._tree.attrs["encoding"]), []
        for term in columns if terms is None else [terms] if isinstance(terms, str) else terms:
            found = [name for name, whole in columns.items() if term in (name, whole)]
            if not found:
                raise ArgumentError(f"The fit has no term '{term}'. {suggest(term, columns)}")
            chosen += found
        if not chosen:
            raise ArgumentError("There is no term to plot.")
        return chosen


def open_fit(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> Fit:
    """Open a fit that :meth:`Fit.to_netcdf` saved. No code in the file is run.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Your own functions that the formula calls, by name. Only predictions and the methods that
        take `data` need them.

    Examples
    --------
    >>> import icformula as icf
    >>> icf.Model("Surv_ic(L, R) ~ Z", icf.simulate()).fit().to_netcdf("fit.nc")
    >>> list(icf.open_fit("fit.nc").coef.index)
    ['Z']
    """
    return Fit(read_tree(path), context)


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
