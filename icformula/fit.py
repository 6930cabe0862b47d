"""Fit: what users hold after a fit. It documents each method, and leaves the work to others."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, get_args

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icformula.design.designs import Design
from icformula.errors import ArgumentError, UnavailableError, check_choice, warn
from icformula.estimation.request import Missing
from icformula.notes import Note, serious_notes
from icformula.postestimation import diagnostics, effects, hypotheses, prediction, shapes
from icformula.postestimation.curves import Kind
from icformula.postestimation.discrimination import discrimination
from icformula.postestimation.prediction import PredictionKind
from icformula.postestimation.standardization import Quantity, attributable_fraction, standardize
from icformula.prediction.external import validate
from icformula.prediction.markers import MARKERS
from icformula.prediction.signature import Signature
from icformula.prediction.validation import Validation
from icformula.presentation import choices, habits, methods, printout, summary
from icformula.presentation.labels import Labels
from icformula.presentation.summary import SummaryKind
from icformula.storage.netcdf import read_tree, write_netcdf
from icformula.storage.pooling import pool_trees
from icformula.storage.stored_fit import StoredFit
from icformula.visits.history import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Estimator = Literal["update", "ipw", "mle", "likelihood"]
Outcome = str | int | None


class Fit:
    """The result of :meth:`Model.fit` or :func:`open_fit`.

    All that it knows is in :attr:`datatree`, so a reopened fit does what a fresh one does. It
    holds no row of the data unless it was fitted with ``keep_data=True``. Every plot draws on
    `ax`, or else on a new figure, and returns the axes. It has any serious :attr:`notes` below.

    Notes
    -----
    Where a coefficient rests on too few subjects for an honest interval, its standard error is
    NaN, as are the limits and tests that depend on it. :attr:`notes` names the rows.
    """

    def __init__(
        self, tree: xr.DataTree, context: Mapping[str, Any] | None = None, trusted: bool = False
    ) -> None:
        self._stored = StoredFit(tree, dict(context or {}), trusted)

    def __repr__(self) -> str:
        return printout.report(self._stored, level=0.95)

    def _repr_html_(self) -> str:
        return printout.report_as_html(self._stored)

    def __getattr__(self, name: str) -> Any:
        """Python comes here only for a name that is absent, or for a property that refused."""
        if name.startswith("_") or hasattr(Fit, name):
            return object.__getattribute__(self, name)
        if name in habits.SYNONYMS:
            return getattr(self, habits.SYNONYMS[name])
        raise habits.no_such_member(
            name, [member for member in dir(Fit) if not member.startswith("_")]
        )

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return str(self._stored.tree.attrs["formula"])

    @property
    def nobs(self) -> int:
        """The number of subjects in the cohort that was analysed, sampled or not."""
        return self._stored.profile["subjects"]

    @property
    def datatree(self) -> xr.DataTree:
        """Everything that the fit knows, as it is saved."""
        return self._stored.tree

    @property
    def estimates(self) -> xr.Dataset:
        """``estimate``, ``se`` and ``cov`` by estimator and term.

        ``cases`` and ``non_cases`` count the subjects in the fit that each coefficient rests on.
        """
        return self._stored.estimates

    @property
    def draws(self) -> xr.Dataset:
        """The bootstrap draws that converged, by chain, draw and term."""
        return self._stored.draws

    @property
    def update(self) -> xr.Dataset:
        """The working estimates, the covariance blocks, and the gain and shift that they give."""
        try:
            details = self._stored.update
        except UnavailableError as reason:
            raise UnavailableError(f"{reason} {habits.NOT_A_REFIT}") from None
        return habits.UpdateDetails(details.data_vars, details.coords, details.attrs)

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the best estimator that the data allow."""
        return summary.best_series(self._stored, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return summary.best_series(self._stored, "se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return summary.best_covariance(self._stored)

    @property
    def loglik(self) -> float:
        """The target model's maximised weighted log-likelihood."""
        return float(self._stored.tree.attrs["loglik"])

    @property
    def notes(self) -> list[Note]:
        """What a reader must know, such as dropped subjects or failed draws, as :class:`Note`."""
        return self._stored.notes

    @property
    def choices(self) -> pd.DataFrame:
        """Every automatic decision: its ``code``, the ``choice`` in words, and a ``switch``.

        The switch is what to write to overrule it. All are saved with the fit.
        """
        return choices.as_table(choices.choices(self._stored))

    def methods(self) -> str:
        """A paragraph for a paper's Methods section: the design, the model and the estimators."""
        return methods.paragraph(self._stored)

    def summary(self, kind: SummaryKind = "estimates", *, level: float = 0.95) -> pd.DataFrame:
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
        return summary.summarize(self._stored, kind, level)

    def tidy(self, *, level: float = 0.95, estimator: Estimator | None = None) -> pd.DataFrame:
        """A flat table with a row for each coefficient, by default of the best estimator.

        Its columns are ``term``, those of :meth:`summary`, the z ``statistic`` and ``estimator``.
        """
        return summary.tidy(self._stored, level, estimator)

    def confint(self, level: float = 0.95, *, estimator: Estimator | None = None) -> pd.DataFrame:
        """The ``lower`` and ``upper`` limits of the coefficients, which are log ratios."""
        return summary.best_table(self._stored, level, estimator)[["lower", "upper"]]

    def to_arviz(self) -> Any:
        """The draws as the ``posterior`` group of the container that the installed ArviZ takes."""
        return summary.to_arviz(self._stored)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the fit for :func:`open_fit`. A failure leaves any earlier file whole."""
        write_netcdf(self._stored.tree, path)

    def predict(
        self,
        newdata: Any,
        times: ArrayLike | None = None,
        kind: PredictionKind = "survival",
        *,
        history: History | None = None,
        since: float | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """Predict a curve for each row of new data, with pointwise intervals.

        Parameters
        ----------
        newdata : table, dict or None
            The target model's variables. None will do for a model that has none.
        times : float or sequence of float
            Times within the follow-up. Later ones are refused, not extrapolated.
        kind : {"survival", "risk", "cumulative_hazard", "hazard", "linear", "states"}
            ``"linear"`` is x'beta plus any offset, with no centring. It needs no `times`. With
            death or competing causes, ``"risk"`` is a cumulative incidence, ``"survival"`` is free
            of every outcome, and ``"states"`` gives the probabilities that add up to 1.
        history : History, optional
            The paths of variables that change with time, matched to the rows by its id column. It
            can hold all the variables, and `newdata` be None. Any others stay constant.
        since : float, optional
            Predict for those who are event-free at this time. On an age scale, ``since=60`` with
            ``times=70`` gives a 60-year-old's risk over ten years. By default it is the first
            entry, or the last first entry of the rows' strata if that is much later.
        outcome : str, optional
            A competing cause, ``"death"`` (without the event) or ``"death after event"``. A risk
            also takes ``"any death"`` and ``"alive after event"``. By default, the event.
        level : float
            The coverage of the intervals.
        estimator : {"update", "ipw", "mle", "likelihood"}, optional
            By default, the best that the fit has. The likelihood is never the default.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by ``row``, ``time`` and any ``state``.

        See Also
        --------
        standardized_risk : The mean risk over the cohort, in place of one person's.
        plot_curves : Draws these predictions.

        Notes
        -----
        The intervals come from the delta method on the log of the cumulative baseline hazard times
        exp(x'beta), or on log(-log(1 - risk)). Death and other causes count as censoring, unless
        the response has them.

        Examples
        --------
        >>> import icformula as icf
        >>> fit = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate()).fit()
        >>> fit.predict({"Z": [0, 1]}, times=[0.25, 0.5, 1], kind="risk")["estimate"].shape
        (2, 3)
        """
        return prediction.predict(
            self._stored, newdata, times, kind, level, estimator, since, history, outcome
        )

    def quantile(
        self,
        newdata: Any,
        probs: ArrayLike = 0.5,
        *,
        history: History | None = None,
        since: float | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """The time by which each row's risk reaches each of `probs`. By default, the median time.

        The result has ``estimate``, ``lower`` and ``upper``, by ``row`` and ``prob``. A time or a
        limit that lies beyond the follow-up is NaN. The other arguments are as in :meth:`predict`.
        """
        return prediction.quantile(
            self._stored, newdata, probs, level, estimator, since, history, outcome
        )

    def effects(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any = None,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """The ratio at each value of one variable against a reference value.

        The variable may enter the model through any spline, transform or interaction.

        Parameters
        ----------
        variable : str
            A column in the target model. A term such as ``"per_sd(hdl)"`` gives the ratio for one
            unit of that term.
        values : sequence, optional
            By default, a factor's levels, or a grid over the middle 95% of the cohort.
        reference : optional
            By default, a factor's reference level, or the cohort's median.
        by : str, optional
            A variable that it interacts with. The result has the effect at each of its levels, or
            at its quartiles.
        at : dict, optional
            Values of other variables that it interacts with, or a list of values for `by`.
        outcome, level, estimator
            As in :meth:`predict`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by ``value``, and by ``group`` if `by` is given.
            Its attributes hold the tests that apply: ``p_overall``, ``p_nonlinear``, ``p_trend``
            and ``p_interaction``. If `by` has levels, ``overall_estimate``, ``overall_lower`` and
            ``overall_upper`` give the mean of all their log ratios, weighted by inverse variances.

        See Also
        --------
        plot_effects : Draws them, as curves or as a forest plot.
        standardized_risk : Absolute risks, in place of ratios.

        Examples
        --------
        >>> import icformula as icf
        >>> fit = icf.Model("Surv_ic(L, R) ~ rcs(Z, 4)", icf.simulate()).fit()
        >>> fit.effects("Z", [0, 1], reference=0)["estimate"].values[0].item()
        1.0
        """
        stored = self._stored.of_outcome(outcome)
        return effects.effects(stored, variable, values, reference, by, at, level, estimator)

    def discrimination(
        self,
        times: ArrayLike | None = None,
        *,
        data: Any = None,
        versus: Fit | None = None,
        since: float | None = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """How well the model's linear predictor orders the cohort's subjects.

        Parameters
        ----------
        times : float or sequence of float, optional
            The times of the AUC. Without them, there is only the concordance.
        data : table
            The cohort that was fitted, or another with the same design. The first is not needed
            after ``keep_data=True``.
        versus : Fit, optional
            Another model, such as one without the biomarker, to be judged on the same subjects.
        since : float, optional
            The AUC is for those who had entered and were event-free at this time. It is needed
            with delayed entry.
        level, estimator
            As in :meth:`predict`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``se``, ``lower`` and ``upper``, by ``measure``: ``"concordance"``, and
            then ``"AUC at 5"`` and so on. With `versus`, also by ``model``: ``"fit"``,
            ``"versus"`` and their difference, ``"gain"``.

        Notes
        -----
        The concordance is Harrell's, over the pairs whose order of events is certain. The AUC at a
        time compares those who have had the event by then with those who have not. A subject whose
        visits leave that open counts as each, in proportion to its chance. Pairs are weighted by
        the design, and are formed within any strata. Sparser visits raise the concordance a little,
        so compare it only within one study. The AUC does not depend on the visits, and is refused
        for follow-up that is split into rows.

        The data that a model was fitted to flatter it, which :meth:`Model.cross_validate` avoids.
        To test whether a term adds anything, use :meth:`test`, and not the interval of the gain.
        """
        if versus is not None and not isinstance(versus, Fit):
            raise ArgumentError(
                f"versus is the result of Model.fit, not a {type(versus).__name__}."
            )
        other = None if versus is None else versus._stored
        return discrimination(self._stored, times, data, other, since, level, estimator)

    def validate(
        self,
        data: Any,
        design: Design | None = None,
        times: ArrayLike | None = None,
        *,
        versus: Fit | Signature | None = None,
        since: float | Literal["entry"] | None = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
        missing: Missing = "raise",
        check_unit: bool = True,
        **rows: Any,
    ) -> Validation:
        """Judge the model's discrimination and calibration on another cohort.

        Parameters
        ----------
        data, design, missing
            The other cohort and its own design, as in :class:`Model`. It needs the columns of the
            response and of the target's terms, which keep the scale that they had in the fit.
        times : float or sequence of float, optional
            The times of the risks. Without them there are only the concordance and the slope.
        versus : Fit or Signature, optional
            Another model of the same response, to be judged on the same subjects.
        since : float or "entry", optional
            By default a risk runs from each subject's entry to the time. With a number it runs from
            then, for those who had entered and were event-free. With ``"entry"``, `times` are
            counted from each subject's entry, as for a ten-year risk on an age scale.
        level, estimator
            As in :meth:`predict`.
        check_unit : bool
            Refuse times that seem to be in another unit than the model's.
        **rows
            The other cohort's ``subset``, ``weights``, ``frequency`` and ``id``, as in
            :class:`Model`, and the column that is its ``cluster``. Each is as in the fit unless it
            is given. None turns it off.

        See Also
        --------
        Model.cross_validate : The same measures, without another cohort.

        Examples
        --------
        >>> import icformula as icf
        >>> fit = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate(seed=1)).fit()
        >>> list(fit.validate(icf.simulate(seed=2), None, 0.8).summary().index[:3])
        ['concordance', 'calibration slope', 'AUC at 0.8']
        """
        how = versus, since, level, estimator, missing, check_unit
        return validate(self._stored, data, design, times, *how, rows)

    def standardized_risk(
        self,
        variable: str,
        time: float,
        values: Sequence[Any] | None = None,
        *,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        since: float | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """The cohort's mean risk by `time`, had everyone had each value of one variable.

        Parameters
        ----------
        variable : str
            A column in the target model.
        time : float
        values : sequence, optional
            By default, a factor's levels, or a grid over the middle 95% of a measurement. A dict
            in the list, as in ``[0, {0: 0, 3: 1}]``, is a path: 0 at first, and 1 from time 3.
        reference : optional
            The value that differences and ratios compare with. By default, the first. A dict
            such as ``{"marker": 0, "arm": 0}`` sets other variables too, in the reference alone.
        at : dict, optional
            Values at which other variables are held for everyone, as in ``{"arm": 1}``.
        data : table
            The cohort that was fitted. Not needed after ``keep_data=True``.
        since, outcome, level, estimator
            As in :meth:`predict`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``, by ``quantity`` (``"risk"``, ``"difference"``,
            ``"ratio"``) and ``value``.

        See Also
        --------
        predict : The risk of given people.

        Notes
        -----
        Each subject's risk is predicted with `variable` set to the value, and with their other
        covariates as they are. The mean is over the cohort if those are known for everyone, and
        over the weighted sample if not. With `since`, it is over those who would then be
        event-free with that value. It is a causal effect only if the model holds all the
        confounders.
        """
        how = level, estimator, since, outcome, at
        return standardize(self._stored, data, variable, time, values, reference, *how)

    def attributable_fraction(
        self,
        values: Mapping[str, Any],
        time: float,
        *,
        data: Any = None,
        since: float | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """The share of the cohort's cases by `time` that would not occur if everyone had `values`.

        Parameters
        ----------
        values : dict
            A value or a path for each of some variables, as in ``{"smoker": 0, "bmi": 25}``. A
            function changes each subject's own, as in ``{"bmi": lambda x: x.clip(upper=25)}``.
        time, data, since, outcome, level, estimator
            As in :meth:`standardized_risk`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper``. They are negative if the values add cases. The
            attributes ``risk`` and ``risk_if_set`` are the two mean risks behind the estimate.

        Notes
        -----
        It is 1 - `risk_if_set` / `risk`, with an interval from the log of that ratio. It is a
        causal effect only if the model holds all the confounders.
        """
        how = level, estimator, since, outcome
        return attributable_fraction(self._stored, data, values, time, *how)

    def test(
        self,
        hypothesis: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        estimator: Estimator | None = None,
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
        return hypotheses.wald_tests(self._stored, hypothesis, level, estimator)

    def test_trend(
        self,
        term: str | None = None,
        *,
        order: Sequence[Any] | Mapping[Any, float] | None = None,
        outcome: Outcome = None,
        estimator: Estimator | None = None,
    ) -> pd.DataFrame:
        """Test for a steady rise or fall across a factor's levels; by default, each quantiles().

        The groups of quantiles() are scored by their medians, numeric levels by their values, and
        ordered levels as 0, 1, 2 and so on. Other text needs `order`: the levels from the lowest
        to the highest, or a dict of their scores. The columns are ``slope``, the log ratio for one
        unit of the score, ``chi2``, ``df`` and ``p_value``. The scores are printed below them, and
        are in ``attrs["scores"]``. The slope is fitted to the levels' log ratios by generalised
        least squares. In large samples, that is the usual refit with the scores as a covariate.
        """
        return shapes.trend_tests(self._stored.of_outcome(outcome), term, estimator, order)

    def test_nonlinearity(
        self,
        variable: str | None = None,
        *,
        outcome: Outcome = None,
        estimator: Estimator | None = None,
    ) -> pd.DataFrame:
        """Test whether a variable's curve departs from a straight line; by default, each curve.

        For ``rcs(log(x), 4)``, the line is straight in log(x). In an interaction, the test covers
        the curve of every subgroup. The columns are ``chi2``, ``df`` and ``p_value``.
        """
        return shapes.nonlinearity_tests(self._stored.of_outcome(outcome), variable, estimator)

    def test_proportionality(self) -> pd.DataFrame:
        """Test each term, and all together, for an effect that drifts with time.

        This is a score test of proportional hazards, or of proportional odds in that family. Its
        variance follows the design. The columns are ``chi2``, ``df`` and ``p_value``.

        See Also
        --------
        goodness_of_fit : Shows where the fitted curves leave the data.

        Notes
        -----
        The alternative adds a multiple of the baseline risk F(t) to a coefficient. The test finds
        steady trends, and can miss an effect that rises and then falls. If a term fails, give
        it an effect for each period, as in ``x:period(1, 3)``.
        """
        tests = summary.Proportionality(hypotheses.proportionality_tests(self._stored))
        tests.attrs |= {"several_outcomes": True} if self._stored.transitions else {}
        return tests

    def test_agreement(self) -> pd.DataFrame:
        """Test whether the likelihood estimate of ``latent()`` differs from the update.

        Both estimate the same coefficients if the likelihood's further assumptions hold. There is
        a row for each coefficient, with the ``difference`` and its ``se``, and one for them all. If
        there is no update, the comparison is with IPW.
        """
        return hypotheses.agreement_tests(self._stored)

    def efficiency(self) -> pd.DataFrame:
        """The update's efficiency relative to IPW, for each working model and term.

        There is a row for each working model alone and, if there are several, one for them
        together. All use the paper's variance formula, without the small-sample correction.
        """
        return diagnostics.efficiency(self._stored)

    def influence(self, *, data: Any = None, estimator: Estimator | None = None) -> pd.DataFrame:
        """How far each subject moves each coefficient, in standard errors, largest first.

        A value of 0.3 says that the coefficient would be about 0.3 standard errors lower without
        that subject. Rows keep their labels; a cluster has the label of its first row.

        Parameters
        ----------
        data, estimator
            As in :meth:`standardized_risk`.
        """
        return diagnostics.influence(self._stored, data, estimator)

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
        return diagnostics.goodness_of_fit(self._stored, data, by)

    def plot_forest(
        self,
        terms: Sequence[str] | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the ratios of all or some `terms`, with reference levels and the numbers.

        It shows IPW beside the update, unless `estimator` names one. `labels` are as in
        :func:`regression_table`.
        """
        named = Labels.checked(labels)
        return _plots("forest").forest(self._stored, terms, level, named, estimator, ax)

    def plot_effects(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any = None,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        outcome: Outcome = None,
        labels: Mapping[Any, str] | None = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot :meth:`effects` and its tests: as curves, or for up to ten values as a forest.

        So ``plot_effects("per_sd(hdl)", by="sex")`` is a forest plot of subgroups. `labels` are as
        in :func:`regression_table`. Subgroups have their cases and an overall row. Curves stand
        above a histogram of the cohort, which is estimated from the sample with its weights.
        """
        named, stored = Labels.checked(labels), self._stored.of_outcome(outcome)
        result = effects.effects(stored, variable, values, reference, by, at, level, estimator)
        ax = _plots("effect_plots").effects(stored, result, named, ax)
        return self._with_notes(ax, estimator, self._stored.coefficient_names(variable))

    def plot_curves(
        self,
        newdata: Any = None,
        times: ArrayLike | None = None,
        kind: Kind = "survival",
        *,
        history: History | None = None,
        since: float | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot :meth:`predict` with its bands, by default over the whole follow-up.

        The legend shows the rows' labels if they are text, and else the values that differ.
        """
        ax = _plots().curves(
            self._stored, newdata, times, kind, level, estimator, since, history, outcome, ax
        )
        return self._with_notes(ax, estimator)

    def plot_states(
        self,
        newdata: Any = None,
        times: ArrayLike | None = None,
        *,
        since: float | None = None,
        labels: Mapping[Any, str] | None = None,
        estimator: Estimator | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Stack the probabilities of the states for one row, with death or competing causes.

        `labels` renames the states. The other arguments are as in :meth:`predict`.
        """
        named = Labels.checked(labels)
        ax = _plots().states(self._stored, newdata, times, estimator, since, named, ax)
        return self._with_notes(ax, estimator)

    def plot_standardized_risk(
        self,
        variable: str,
        time: float,
        values: Sequence[Any] | None = None,
        *,
        quantity: Quantity = "risk",
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        since: float | None = None,
        outcome: Outcome = None,
        level: float = 0.95,
        estimator: Estimator | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot one `quantity` of :meth:`standardized_risk`: "risk", "difference" or "ratio"."""
        check_choice("quantity", quantity, get_args(Quantity))
        how = level, estimator, since, outcome, at
        risks = standardize(self._stored, data, variable, time, values, reference, *how)
        return self._with_notes(_plots().standardized_risk(risks, quantity, ax), estimator)

    def plot_goodness_of_fit(
        self, by: str | None = None, *, data: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot :meth:`goodness_of_fit`: fitted curves over the weighted Turnbull estimate."""
        return self._with_notes(
            _plots().goodness(self.goodness_of_fit(by, data=data), by, ax), None
        )

    def plot_draws(self, term: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the draws of one `term`, by default the first, before and after the update."""
        return self._with_notes(_plots().draws(self._stored, term, ax), None)

    def _with_notes(
        self, ax: Any, estimator: str | None, terms: Iterable[str] | None = None
    ) -> Axes:
        notes = serious_notes(self.notes, terms, self._stored.estimator(estimator))
        return _plots("figures").with_notes(ax, notes)


def open_fit(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None
) -> Fit | Any:
    """Open a saved :class:`Fit` or :class:`Signature`. No code in the file is run.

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
    fit = Fit(read_tree(path), context)
    return Signature(fit._stored) if MARKERS in fit.datatree.children else fit


def pool(fits: Iterable[Fit]) -> Fit:
    """Combine the fits of one model to several imputed tables, by Rubin's rules.

    The result has the usual tables, tests, effects and predictions, and can be saved. Its summary
    adds ``fmi``, the fraction of missing information, and the degrees of freedom of its intervals.
    It has no draws, and the methods that take `data` belong to the single fits.

    Notes
    -----
    The imputation model must contain the outcome, the other covariates, the auxiliaries and the
    design's strata. Keep the expensive variables missing outside the sample.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate()
    >>> tables = [cohort.assign(Z=cohort["Z"].mask(cohort.index == 0, z)) for z in (-1, 0, 1)]
    >>> pooled = icf.pool(icf.Model("Surv_ic(L, R) ~ Z", own).fit() for own in tables)
    >>> bool(pooled.tidy()["fmi"].item() < 0.05)
    True
    """
    listed = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else []
    )
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise ArgumentError(
            "pool takes two or more results of Model.fit, one for each imputed table."
        )
    members = [fit._stored for fit in listed]
    pooled = Fit(
        pool_trees(members), members[0].supplied, all(member.trusted for member in members)
    )
    told = {note.code for member in members for note in member.notes}
    for note in pooled.notes:
        if note.serious or note.code not in told:
            warn(note)
    return pooled


def _plots(module: str = "plots") -> ModuleType:
    """Imported on first use, since matplotlib is slow to load."""
    return import_module(f"icformula.presentation.{module}")
