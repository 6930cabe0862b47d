"""The part of a Fit that computes from it: predictions, tests and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icformula.data.columns import as_frame
from icformula.engine.fitting import Covariates
from icformula.errors import check_choice, name_rows, warn
from icformula.formula.safety import refuse_foreign_code
from icformula.formula.storage import load_borrowed, load_columns, load_encoding
from icformula.results.curves import KINDS, WITHHELD, Curves
from icformula.results.hypotheses import proportionality_tests, wald_tests
from icformula.results.standardization import standardize
from icformula.results.subjects import Subjects, goodness, influence_table, rejoin
from icformula.results.summary import critical_value
from icformula.results.view import View


class Analyses(View):
    def predict(
        self,
        newdata: Any,
        times: ArrayLike,
        kind: str = "survival",
        *,
        level: float = 0.95,
        estimator: str | None = None,
    ) -> xr.Dataset:
        """Predict a curve for each row of new data, with pointwise intervals.

        Parameters
        ----------
        newdata : table, dict or None
            The target model's variables. None will do for a model that has none.
        times : float or sequence of float
            Times within the follow-up. Later ones are refused, not extrapolated.
        kind : {"survival", "risk", "cumulative_hazard", "hazard"}
        level : float
            The coverage of the intervals.
        estimator : {"update", "ipw", "mle"}, optional
            By default, the best that the fit has.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by ``row`` and ``time``.

        Examples
        --------
        >>> import icformula as icf
        >>> fit = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate()).fit()
        >>> fit.predict({"Z": [0, 1]}, times=[0.25, 0.5, 1], kind="risk")["estimate"].shape
        (2, 3)
        """
        check_choice("kind", kind, KINDS)
        estimator = self._estimator(estimator)
        frame, covariates = self._encode(newdata)
        curves = Curves.saved(self._tree, estimator)
        times = curves.checked_times(times, covariates)
        band = curves.band(covariates, times, kind, critical_value(level))
        if (withheld := np.isnan(band[1]).any(axis=1)).any():
            warn(f"The interval for {name_rows(withheld, frame.index)} {WITHHELD}")
        ends = zip(["estimate", "lower", "upper"], band, strict=True)
        return xr.Dataset(
            {name: (("row", "time"), values) for name, values in ends},
            {"row": frame.index.to_flat_index().to_numpy(), "time": times},
            {"kind": kind, "level": level, "estimator": estimator},
        )

    def standardized_risk(
        self,
        variable: str,
        time: float,
        values: Sequence[Any] | None = None,
        *,
        reference: Any = None,
        data: Any = None,
        level: float = 0.95,
        estimator: str | None = None,
    ) -> xr.Dataset:
        """The cohort's mean risk by `time`, had everyone had each value of one variable.

        Parameters
        ----------
        variable : str
            A column in the target model.
        time : float
        values : sequence, optional
            By default, a factor's levels, or a grid over the middle 95% of a measurement.
        reference : optional
            The value that differences and ratios compare with. By default, the first.
        data : table
            The cohort that was fitted. Not needed after ``keep_data=True``.
        level, estimator
            As in :meth:`predict`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by ``quantity`` (``"risk"``, ``"difference"``,
            ``"ratio"``) and ``value``.
        """
        estimator, z = self._estimator(estimator), critical_value(level)
        curves, subjects = Curves.saved(self._tree, estimator), self._rejoin(data)
        risks = standardize(subjects, curves, estimator, variable, time, values, reference, z)
        return risks.assign_attrs(level=level)

    def test(
        self,
        hypothesis: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        estimator: str | None = None,
    ) -> pd.DataFrame:
        """Wald tests, a row for each hypothesis.

        Parameters
        ----------
        hypothesis : str or list of str, optional
            A linear equation such as ``"X + X:Z = 0"``; several joined by commas, tested jointly;
            or a term such as ``"C(stage)"``, for all its columns. By default, every term.
        level, estimator
            As in :meth:`predict`.

        Returns
        -------
        pandas.DataFrame
            ``chi2``, ``df`` and ``p_value``. For a single equation, also the estimate of its
            coefficients' combination, with its interval and ratio.

        Examples
        --------
        >>> import icformula as icf
        >>> fit = icf.Model("Surv_ic(L, R) ~ Xstar + Z", icf.simulate()).fit()
        >>> fit.test(["Xstar = Z", "Xstar = 0, Z = 0"])["df"].tolist()
        [1, 2]
        """
        curves = Curves.saved(self._tree, self._estimator(estimator))
        return wald_tests(hypothesis, curves, load_columns(self._tree.attrs["encoding"]), level)

    def test_proportionality(self) -> pd.DataFrame:
        """Test each term, and all together, for an effect that drifts with time.

        This is a score test of proportional hazards, or of proportional odds in that family. Its
        variance follows the design. The columns are ``chi2``, ``df`` and ``p_value``.
        """
        scores = self._group("proportionality", "A model without covariates has nothing to test.")
        withheld = np.isnan(self.estimates["se"].values[0])
        return proportionality_tests(scores, load_columns(self._tree.attrs["encoding"]), withheld)

    def efficiency(self) -> pd.DataFrame:
        """What each working model buys: the update's efficiency relative to IPW, by term.

        There is a row for each working model alone and, if there are several, one for them
        together. All use the paper's variance formula, without the small-sample correction.
        """
        update = self.update
        table = update["efficiency_alone"].to_pandas()
        if len(table) > 1:
            before = update["sigma11"].values.diagonal()
            saved = (update["gain"] * update["sigma12"]).sum("working_term").values
            table = pd.concat(
                [table, pd.DataFrame([before / (before - saved)], ["together"], table.columns)]
            )
        return table.rename_axis(index="working_model")

    def influence(self, *, data: Any = None, estimator: str | None = None) -> pd.DataFrame:
        """How far each subject moves each coefficient, in standard errors, largest first.

        A value of 0.3 says that the coefficient would be about 0.3 standard errors lower without
        that subject. Rows keep their labels; a cluster has the label of its first row.

        Parameters
        ----------
        data, estimator
            As in :meth:`standardized_risk`.
        """
        return influence_table(self._rejoin(data), self._estimator(estimator))

    def goodness_of_fit(self, by: str | None = None, *, data: Any = None) -> xr.Dataset:
        """The model's mean survival curve beside the weighted Turnbull estimate.

        Both come from the weighted sample, so the model's curve is that of the IPW fit.

        Parameters
        ----------
        by : str, optional
            A column with up to 12 values, for a pair of curves in each group.
        data
            As in :meth:`standardized_risk`.

        Returns
        -------
        xarray.Dataset
            ``fitted`` and ``turnbull``, by ``group`` and ``time``.
        """
        curves = Curves.saved(self._tree, self.estimates["estimator"].values[0])
        return goodness(self._rejoin(data), curves, by)

    def _encode(self, newdata: Any) -> tuple[pd.DataFrame, Covariates]:
        encoding = load_encoding(self._tree.attrs["encoding"])
        factors = encoding.terms.factors()
        context = load_borrowed(self._tree.attrs["encoding"]).context(self._context, factors)
        if not self._trusted:
            refuse_foreign_code(factors, encoding.kinds, context)
        frame = as_frame({} if newdata is None else newdata)
        return frame, encoding.apply(frame, context)

    def _rejoin(self, data: Any) -> Subjects:
        borrowed = load_borrowed(self._tree.attrs["encoding"])
        return rejoin(self._tree, data, borrowed, self._context, self._trusted)
