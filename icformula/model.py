"""Model: wires the stages together, and holds no mathematics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icformula.centres.fitting import Consortium
from icformula.cohort.assay_checks import Batches
from icformula.cohort.cohort import Cohort
from icformula.design.designs import Design
from icformula.engine.baselines import Baseline
from icformula.engine.families import FamilyName, Transformation
from icformula.errors import warn
from icformula.estimation.analysis import analyse
from icformula.estimation.choice import StatedLikelihood, choose_likelihood
from icformula.estimation.request import Missing, Request
from icformula.estimation.review import review
from icformula.fit import Estimator, Fit
from icformula.formula.scope import callers_scope
from icformula.inference.options import GainSource, Options, Variance
from icformula.prediction.cross_validation import Recipe, cross_validate
from icformula.prediction.signature import Signature
from icformula.prediction.validation import Validation
from icformula.presentation.assays import AssayCheck
from icformula.presentation.equations import Equations, equations
from icformula.presentation.printout import describe_model
from icformula.storage.build import TreeBuilder
from icformula.tables.columns import as_frame
from icformula.utils.blocks import sharing_blocks
from icformula.utils.parallel import one_blas_thread
from icformula.visits.history import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Model:
    """A regression model for event times, with the design that sampled its expensive variables.

    Building a model checks the formula, the data and the design. Print it to see what was
    understood, then call :meth:`fit`.

    Parameters
    ----------
    formula : str
        As in ``"Surv_ic(L, R) ~ X + Z | aux(Xstar)"``: the response, the target model, and after
        each bar a working model. ``aux(X ~ A + B)`` learns an auxiliary from many cheap terms. A
        bar may also add ``latent(X)``, for the full likelihood, or ``death(age)``, for the terms
        of other outcomes.
    data : pandas, polars or xarray table
        The whole cohort, with a row per subject. It is never changed.
    design : CaseCohort, NestedCaseControl, TwoPhase or None
        How the sample was drawn. None is a fully measured cohort.
    baseline : "auto", Bernstein or Spline
        ``"auto"`` keeps the paper's cubic where it fits, and takes a richer baseline elsewhere.
    family : "ph", "po" or Transformation
        Proportional hazards, proportional odds, or a model between or beyond them.
    missing : {"raise", "drop"}
        What to do about missing cheap covariates. ``"drop"`` removes those subjects from both
        phases, and records how many and why.
    context : dict, optional
        The functions and constants that the formula may use. By default, the caller's.
    subset : str or array of bool, optional
        A subgroup to analyse, as in ``"sex == 'f' & age >= 50"``. The weights stay those of the
        whole cohort, so the condition may use expensive variables too.
    history : History, optional
        The covariates that change with time.
    frequency : str or array, optional
        How many identical subjects each row stands for. The fit is that of the expanded table.
    weights : str or array, optional
        The cohort's own survey or treatment weights. They multiply the design's in every fit.
        Rows with a weight of 0 are left out.
    id : str or array, optional
        Which rows are one subject, as in split follow-up. ``cluster()`` then only says which
        subjects are dependent. Without it, a cluster is one subject only if its rows plainly are.
    likelihood : {"auto", "sieve", "partial", "conditional"}
        ``"auto"`` is the paper's sieve likelihood, but Cox's partial likelihood for recorded event
        times in strata, or with covariates that change, and the conditional one for matched sets.

    See Also
    --------
    scan : The same model for each of many markers.
    study : The same model on many simulated cohorts.

    Notes
    -----
    The target model is fitted to the sample, with each subject weighted by the inverse of their
    chance of being sampled (IPW). A working model of the cheap variables is then fitted both to
    the sample and to the whole cohort. The difference between those two fits shows how the sample
    is unusual, and the *update* corrects the IPW estimate for it. The working model need not be
    true.

    References
    ----------
    Qingning Zhou and Kin Yau Wong, *Improving estimation efficiency of case-cohort study with
    interval-censored failure time data*, arXiv:2310.15070.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate(n=1000, q_s=0.2, seed=1)
    >>> design = icf.CaseCohort(q_s=0.2, subcohort="subcohort")
    >>> model = icf.Model("Surv_ic(L, R) ~ X + Z | aux(Xstar)", cohort, design)
    >>> list(model.fit().coef.index)
    ['X', 'Z']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        design: Design | None = None,
        *,
        baseline: Literal["auto"] | Baseline = "auto",
        family: FamilyName | Transformation = "ph",
        missing: Missing = "raise",
        context: Mapping[str, Any] | None = None,
        subset: str | ArrayLike | None = None,
        history: History | None = None,
        frequency: str | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        id: str | ArrayLike | None = None,
        likelihood: StatedLikelihood = "auto",
    ) -> None:
        rows = {"subset": subset, "history": history, "frequency": frequency, "weights": weights}
        request = Request.checked(
            design, baseline, family, missing, likelihood=likelihood, id=id, **rows
        )
        frame = as_frame(data)
        parsed, self._labels = request.parse(formula, frame), frame.index
        scope = callers_scope() if context is None else context
        with one_blas_thread():
            cohort = request.cohort(parsed, frame, scope)
            self._stated = request.stated(cohort)
            self._request, self._table = request, frame.copy(deep=False)  # for fit_by
            self._frame = cohort.frame.copy(deep=False)  # cohort_table may ask for any column
            self._cohort = cohort.narrowed()
            self._unsaved = request.rows.unsaved(self._cohort.whole_frame)
            self._target = self._cohort.target_matrix(parsed.target)

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._cohort.formula.text

    @property
    def design(self) -> Design | None:
        """The design, as it was given."""
        return self._cohort.design

    @property
    def weights(self) -> pd.Series:
        """Each row's sampling weight, without ``weights=``. It is 0 outside the target's fit."""
        cohort, weights = self._cohort, np.zeros(len(self._labels))
        rows = cohort.target_rows
        weights[cohort.positions[rows]] = cohort.plan.sampling.row_weights[rows]
        return pd.Series(weights, self._labels, name="weight")

    def __repr__(self) -> str:
        return describe_model(self._cohort, self._stated)

    def equations(self) -> Equations:
        """The hazard, the censoring, the sampling, each working model and the update.

        A notebook shows them as mathematics, and a terminal as text. ``.latex`` has their source.
        """
        return equations(self._cohort, self._target, self._stated)

    def plot_follow_up(self, subjects: int | Sequence[Any] = 30, *, ax: Axes | None = None) -> Axes:
        """Draw some subjects on the time axis, to check that their times were read as you meant.

        Each has a line from entry, the interval that holds any event, any death, and a tick
        wherever a history changes.

        Parameters
        ----------
        subjects : int or list
            How many to draw, spread over the kinds of outcome and the times. Or their row labels.
        ax : matplotlib Axes, optional
        """
        from icformula.presentation.follow_up import follow_up  # matplotlib is slow to load

        return follow_up(self._cohort, subjects, ax)

    def check_assay(self, variable: str, batch: str | None = None) -> AssayCheck:
        """Compare a laboratory's batches, to see whether an assay needs ``batch_adjusted()``.

        Parameters
        ----------
        variable : str
            Any numeric column, or code such as ``"log(crp)"``. It has the detection limit that the
            formula gives it, or its own, as in ``"log(detected(il6, 0.5))"``.
        batch : str, optional
            The column of batches. By default that of the formula's ``batch_adjusted()``, or else
            the subcohort and the other cases.

        Returns
        -------
        AssayCheck
            A DataFrame, with ``.tests`` and ``.plot()``. For each batch it has the numbers of
            ``cases`` and ``non_cases``; the ``mean``, the ``sd`` and the share ``below`` the limit,
            all with the design's weights; and the ``shift``, given case status. In the mean and the
            SD, a value below the limit counts as the limit.
        """
        return AssayCheck.of(Batches.of(cohort_with_every_column(self), variable, batch))

    def fit(
        self,
        draws: int = 500,
        seed: int = 0,
        *,
        variance: Variance = "bootstrap",
        gain: GainSource = "influence",
        small_sample: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        keep_data: bool = False,
        tame: bool = True,
        withhold: bool = True,
        compare_cases: bool = True,
    ) -> Fit:
        """Fit the target model to the weighted sample, and update it with the whole cohort.

        Parameters
        ----------
        draws : int
            The number of weighted bootstrap draws, at most 100,000.
        seed : int
            The same seed gives the same result, on any number of workers. By default it moves
            only the standard errors, by about 1%.
        variance : {"bootstrap", "sandwich"}
            Refit under random weights, or use influence functions with no resampling.
        gain : {"influence", "draws"}
            Where the update's gain comes from. With the influence functions, the estimates depend
            on neither the seed nor the order of the rows. ``"draws"`` is the paper's procedure.
        small_sample : bool
            Correct the standard errors for leverage, the estimated gain, rare groups and skew.
            With this and `withhold` off, they are the paper's. The estimates do not change.
        n_jobs : int, optional
            Workers for the draws, and threads for a large cohort; -1 uses every core. By default
            one, or as set by ``joblib.parallel_config``.
        progress : bool, optional
            Show a progress bar. By default one appears in a terminal or notebook after two seconds.
        keep_data : bool
            Store the model's columns in the fit, and so in its file. Methods that need the cohort
            then work without their `data` argument.
        tame : bool
            Protect the update from extreme values in the working models, as :attr:`Fit.choices`
            then lists. False uses every working column as it was given.
        withhold : bool
            Give no interval where it would rest on too few subjects. False shows it, with its note.
        compare_cases : bool
            Give a note if an expensive variable differs between the cases inside a marked
            subcohort and those outside it, as it does when an assay drifts.

        Raises
        ------
        ConvergenceError
            If a coefficient runs to infinity or the solver fails. The message names the term.
        DataError
            If the data do not identify the coefficients, or the strata are too small for them.

        Warns
        -----
        IcformulaWarning
            For each thing that a reader must know, such as a coefficient that rests on few
            subjects or a baseline that fits badly. The fit keeps them in :attr:`Fit.notes`.
        """
        options = Options(
            draws,
            seed,
            variance,
            small_sample,
            gain,
            n_jobs,
            progress,
            tame,
            withhold,
            compare_cases,
        )
        with one_blas_thread(), sharing_blocks(n_jobs, len(self._labels)):
            analysis = analyse(self._cohort, self._target, self._stated, options)
            notes = review(analysis)
            tree = TreeBuilder(analysis).build(notes, keep_data)
        for note in notes:
            warn(note)
        return Fit(tree, {**self._cohort.context, **self._unsaved}, trusted=True)

    def fit_by(self, by: str, draws: int = 500, seed: int = 0, **options: Any) -> dict[Any, Fit]:
        """Fit the model in each centre, for :func:`meta_analysis`.

        Parameters
        ----------
        by : str
            A column that is known in every row, such as ``"country"``.
        draws, seed, **options
            As in :meth:`fit`.

        Returns
        -------
        dict
            A :class:`Fit` for each value of `by`. A centre that cannot be fitted is named in a
            warning, and again by :func:`meta_analysis`.

        Notes
        -----
        Each centre is a ``subset=`` of this model, with its own baseline and its own update. The
        design's weights, and every scale, cut point and knot, are those of the whole cohort. A term
        that is constant in a centre is dropped there, with a note. A fit's ``data=`` is the whole
        table.
        """
        options = {**(Model.fit.__kwdefaults__ or {}), **options}
        keep_data = options.pop("keep_data")
        consortium = Consortium(self._request, self._table, self._cohort, self._target, by)
        return consortium.fit(Options(draws, seed, **options), keep_data)

    def cross_validate(
        self,
        times: ArrayLike | None = None,
        *,
        versus: Model | Signature | None = None,
        since: float | Literal["entry"] | None = None,
        folds: int = 10,
        seed: int = 0,
        level: float = 0.95,
        estimator: Estimator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """Judge the model on its own cohort, with each fold predicted by a fit to the others.

        Parameters
        ----------
        times, since, level, estimator
            As in :meth:`Fit.validate`.
        versus : Model or Signature, optional
            Another model of the same table and response, which is fitted to the same folds.
        folds : int
            Each holds whole subjects or clusters, and its share of every sampling cell and status.
        seed : int
            It alone decides the folds. Neither the order of the rows nor `n_jobs` matters.
        n_jobs, progress
            Workers for the folds, and a progress bar, as in :meth:`fit`.

        Notes
        -----
        Each fit learns its own cut points, knots and baseline. Subjects are compared only within a
        fold. The intervals take the predictions as fixed, so they leave out the chance in the fits.

        Examples
        --------
        >>> import icformula as icf
        >>> result = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate()).cross_validate(0.8, folds=3)
        >>> list(result.summary().columns)
        ['estimate', 'se', 'lower', 'upper']
        """
        how = versus, since, folds, seed, level, estimator, n_jobs, progress
        return cross_validate(self._recipe, times, *how)

    @property
    def _recipe(self) -> Recipe:
        return Recipe(self._cohort, self._stated, self.formula)


def cohort_with_every_column(model: Model) -> Cohort:
    """The model's cohort, with the columns that the formula does not use."""
    return replace(model._cohort, frame=model._frame)


def is_matched(model: Model) -> bool:
    """Whether the model's fit is the analysis of matched sets."""
    return (
        choose_likelihood(model._cohort, model._target.covariates, model._stated) == "conditional"
    )
