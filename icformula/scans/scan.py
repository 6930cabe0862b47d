"""One model over many expensive markers, sharing all that the fits have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icformula import combinations
from icformula._version import __version__
from icformula.cohort.assays import is_unmarked
from icformula.design.designs import Design, dump_design
from icformula.engine.baselines import Baseline
from icformula.engine.families import FamilyName, Transformation
from icformula.errors import (
    ArgumentError,
    ConvergenceError,
    FormulaError,
    check_fraction,
    warn,
)
from icformula.estimation.request import Missing, Request
from icformula.formula.scope import callers_scope
from icformula.inference.options import GainSource, Options, Variance
from icformula.scans.batches import Outcome, scan_batch
from icformula.scans.markers import MarkerModel
from icformula.scans.placeholder import (
    PLACEHOLDER,
    marker_names,
    stand_in,
    unused_value_notes,
    without_markers,
)
from icformula.scans.results import marker_notes, tabulate, without_estimates
from icformula.storage.notes_in_tree import dump_notes
from icformula.tables.columns import as_frame
from icformula.utils.arrays import Floats
from icformula.utils.parallel import check_jobs, one_blas_thread, run_tasks
from icformula.utils.records import to_json

_QUICK_MARKERS = 200  # in a task, unless each must be fitted by itself
_TASK_CELLS = 1_000_000  # markers times rows


def scan(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    markers: Sequence[str],
    baseline: Literal["auto"] | Baseline = "auto",
    family: FamilyName | Transformation = "ph",
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
    estimates: bool = True,
    variance: Variance = "sandwich",
    gain: GainSource = "influence",
    draws: int = 500,
    seed: int = 0,
    small_sample: bool = True,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
    id: str | ArrayLike | None = None,
    tame: bool = True,
    withhold: bool = True,
    subset: str | ArrayLike | None = None,
    frequency: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
) -> xr.Dataset:
    """Fit one model to each of many expensive markers.

    Each marker gets the estimates that :meth:`Model.fit` would give it, and a p-value that stays
    right for skewed, sparse and heavy-tailed markers and rare alleles. The working models are
    fitted once. A marker that cannot be fitted is reported, and does not stop the rest.

    A marker may have gaps in the sample. Those who have it then stand for the others of their case
    status and sampling stratum, so cases and non-cases may lose assays at different rates.

    Parameters
    ----------
    formula : str
        With the word ``marker`` where each marker goes, as in
        ``"Surv_ic(L, R) ~ per_sd(marker) + age | aux(bmi)"``.
    data, design, baseline, family, missing, context, id, subset, frequency, weights
        As in :class:`Model`.
    markers : list of str
        The markers' columns.
    estimates : bool
        False gives only the score test, which is several times quicker.
    variance, gain, draws, seed, small_sample, n_jobs, progress, tame, withhold
        As in :meth:`Model.fit`, except that the sandwich is the default. The score test does not
        depend on them, but ``fwer`` comes from 2,000 draws, whose seed is `seed`.
    level : float
        The coverage of the intervals.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``se``, ``lower``, ``upper``, the ratio with its limits, ``p_value``,
        ``wald_p_value``, ``fdr`` and ``fwer`` by ``marker``, ``estimator`` and ``term``, for the
        terms that contain the marker. ``calibrated`` says for which markers ``p_value`` is the
        score test's; for the others it is the Wald test's. ``fdr`` is Benjamini and Hochberg's
        adjustment of ``p_value`` across the ``n_tested`` markers that have one. ``fwer`` is the
        family-wise p-value, which allows for the markers' correlation. ``n_missing`` counts the
        subjects of the fit who lack the marker. ``failed`` and ``note`` say which markers have no
        estimate, and why. A marker whose coefficient is infinite still has its score test.
        ``note_codes`` has the codes of a marker's notes, and ``in_doubt`` is true if a serious note
        concerns it, whether its own or one that holds for the whole scan.
        With ``estimates=False`` there are no estimates or Wald tests, and a marker has failed if it
        has no score test. Matched sets have only Wald tests, which they then keep. Their
        ``hazard_ratio`` is the conditional odds ratio.

    See Also
    --------
    Model : Fits one marker, with predictions and diagnostics.
    scan_table : The best markers, for a manuscript.
    plot_scan : A volcano plot.

    Notes
    -----
    The score test uses one fit of the model without the marker. Its statistic is the sum over the
    sample of the product of weight, martingale residual and marker, after the covariates are
    regressed out of the marker. Its tail probability comes from a saddlepoint approximation, in
    which the markers are fixed and the residuals are random.

    The test needs the marker to give one column, as ``marker``, ``per_sd(marker)``,
    ``log(marker)`` and ``I(marker > 0)`` do. A spline of the marker, or the marker together with
    its interaction, has only Wald tests, and a warning says so. Wald tests and the intervals can
    be far too confident unless the marker is roughly normal.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate().assign(squared=lambda table: table["X"] ** 2)
    >>> design = icf.CaseCohort(q_s=0.2, subcohort="subcohort")
    >>> result = icf.scan("Surv_ic(L, R) ~ marker + Z", cohort, design, markers=["X", "squared"])
    >>> result["fdr"].sel(estimator="update", term="marker").shape
    (2,)
    """
    by_row = {"subset": subset, "frequency": frequency, "weights": weights}
    request = Request.checked(design, baseline, family, missing, id=id, **by_row)
    check_fraction("level", level)
    check_jobs(n_jobs)
    if not isinstance(estimates, bool | np.bool_):
        raise ArgumentError(f"estimates must be True or False, not {estimates!r}.")
    options = Options(draws, seed, variance, small_sample, gain, tame=tame, withhold=withhold)
    table = as_frame(data)
    names = marker_names(markers, table)

    frame = stand_in(table, names)
    parsed = request.parse(formula, frame, reserved=names, task=combinations.SCAN)
    if PLACEHOLDER not in parsed.target.variables(frame.columns):
        raise FormulaError(
            f"Write '{PLACEHOLDER}' where each marker goes, as in 'Surv_ic(L, R) ~ marker + age'."
        )
    for name, factor in parsed.by_row.items():
        if PLACEHOLDER in factor.values():
            raise FormulaError(
                f"{name}= cannot use '{PLACEHOLDER}', since all the markers share the model "
                "without it. To leave out some values of a marker, make them missing in the table."
            )
    scope = callers_scope() if context is None else context
    frame = without_markers(frame, names, parsed, design)
    with one_blas_thread():
        cohort = request.cohort(parsed, frame, scope, expensive=[PLACEHOLDER])
        combinations.refuse_combinations({combinations.SCAN, *cohort.features})
        model = MarkerModel.share(cohort, request.stated(cohort), options)
    needs_fits = estimates or not model.layout.has_baselines
    if not needs_fits and model.test is None:
        raise ConvergenceError(
            "The model without the marker has no finite fit, so there is no score test. Fit that "
            "model to see why."
        )

    outcomes, largest = _run(model, table, names, options, needs_fits, n_jobs, progress)
    result = tabulate(names, outcomes, largest, model, level if needs_fits else None)
    n_subjects = cohort.plan.sampling.count_in(cohort.target_rows)
    notes = [*model.notes, *marker_notes(result, model, n_subjects)]
    if is_unmarked(design):
        outside = np.isnan(frame[PLACEHOLDER].to_numpy())
        outside[model.encoder.learner.positions] = False
        notes += unused_value_notes(table, names, outside)
    if needs_fits and not estimates:
        result = without_estimates(result)
    for note in notes:
        warn(note)
    return result.assign_attrs(
        icformula_version=__version__,
        formula=formula,
        design=dump_design(design),
        variance=variance,
        gain=gain,
        draws=draws if options.resamples and estimates else 0,
        seed=seed,
        level=level,
        notes="\n".join(note.replace("\n", " ") for note in notes),
        n_subjects=n_subjects,
        n_cases=cohort.outcomes[cohort.target_rows].n_events,
        **parsed.by_row_text,
        note_details=dump_notes(notes)["note_details"],
        specification=to_json(model.shared.specification),
    )


def _run(
    model: MarkerModel,
    table: pd.DataFrame,
    names: list[str],
    options: Options,
    estimates: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Outcome], Floats]:
    """The results of `scan_batch`, for all the markers. Batches depend on the problem alone."""
    rows, size = model.encoder.learner.positions, model.fits_at_once
    if model.blocks is not None or not estimates:
        size = max(1, min(_QUICK_MARKERS, _TASK_CELLS // len(rows)))
    batches = [names[k : k + size] for k in range(0, len(names), size)]
    finished = run_tasks(
        partial(scan_batch, model, options, estimates),
        (table[batch].iloc[rows] for batch in batches),
        sizes=list(map(len, batches)),
        unit="markers",
        n_jobs=n_jobs,
        progress=progress,
    )
    by_batch, largest = {}, np.zeros((1, 1))
    for position, (outcomes, draws) in finished:
        by_batch[position], largest = outcomes, np.maximum(largest, draws)
    return [outcome for k in range(len(batches)) for outcome in by_batch[k]], largest
