"""One model over many expensive markers, sharing all that the fits have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from icformula._version import __version__
from icformula.arrays import Floats
from icformula.design.designs import Design, dump_design
from icformula.engine.baselines import Baseline
from icformula.engine.families import FamilyName, Transformation
from icformula.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    IcformulaError,
    check_fraction,
    quote,
    warn,
)
from icformula.estimation.analysis import conclude
from icformula.estimation.cautions import placeholder_cautions, slip_cautions
from icformula.estimation.request import Missing, Request
from icformula.estimation.shared_fits import SharedFits
from icformula.formula.scope import callers_scope
from icformula.inference.options import GainSource, Options, Variance
from icformula.inference.wald import wald_columns
from icformula.parallel import check_jobs, one_blas_thread, run_tasks
from icformula.scans.markers import PLACEHOLDER, MarkerModel, marker_names, stand_in
from icformula.storage.netcdf import LockedDataset
from icformula.tables.columns import as_frame

_MARKERS_AT_ONCE = 50
_BATCH_CELLS = 20_000_000  # the bootstrap holds a subjects-by-parameters matrix for each marker


@dataclass(frozen=True)
class _Outcome:
    """One marker's results, or why there are none."""

    values: Floats | None = None  # estimates and standard errors, by estimator and term
    terms: Sequence[str] = ()
    note: str = ""
    p_values: Floats | None = None  # of the score test, by estimator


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
    variance: Variance = "sandwich",
    gain: GainSource = "influence",
    draws: int = 500,
    seed: int = 0,
    small_sample: bool = True,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit one model to each of many expensive markers.

    Each marker gets the estimates that :meth:`Model.fit` would give it, and a p-value that stays
    right for skewed, sparse and heavy-tailed markers and rare alleles. The working models are
    fitted once. A marker that cannot be fitted, or has missing values in the sample, is reported
    and does not stop the rest.

    Parameters
    ----------
    formula : str
        With the word ``marker`` where each marker goes, as in
        ``"Surv_ic(L, R) ~ scale(marker) + age | aux(bmi)"``.
    data, design, baseline, family, missing, context
        As in :class:`Model`.
    markers : list of str
        The markers' columns.
    variance, gain, draws, seed, small_sample, n_jobs, progress
        As in :meth:`Model.fit`, except that the sandwich is the default. The score test does not
        depend on them.
    level : float
        The coverage of the intervals.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``se``, ``lower``, ``upper``, the ratio with its limits, ``p_value``,
        ``wald_p_value`` and ``fdr`` by ``marker``, ``estimator`` and ``term``, for the terms that
        contain the marker. ``calibrated`` says for which markers ``p_value`` is the score test's;
        for the others it is the Wald test's. ``fdr`` is Benjamini and Hochberg's adjustment of
        ``p_value`` across the markers that have one. ``failed`` and ``note`` say which markers
        have no estimate, and why. A marker whose coefficient is infinite still has its score test.

    See Also
    --------
    Model : Fits one marker, with predictions and diagnostics.

    Notes
    -----
    The score test uses one fit of the model without the marker. Its statistic is the sum over the
    sample of the product of weight, martingale residual and marker, after the covariates are
    regressed out of the marker. Its tail probability comes from a saddlepoint approximation, in
    which the markers are fixed and the residuals are random.

    The test needs the marker to give one column, as ``marker``, ``scale(marker)``,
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
    request = Request.checked(design, baseline, family, missing)
    check_fraction("level", level)
    check_jobs(n_jobs)
    options = Options(draws, seed, variance, small_sample, gain)
    table = as_frame(data)
    names = marker_names(markers, table)

    frame = stand_in(table, names)
    parsed = request.parse(formula, frame, reserved=names)
    if parsed.breaks or parsed.latent:
        feature = "period()" if parsed.breaks else "latent()"
        raise FormulaError(
            f"scan does not take {feature}. Fit the markers that it finds with Model."
        )
    if parsed.response.has_transitions:
        raise FormulaError(
            "scan takes neither exit= and died= nor competing causes. Scan the event alone, and "
            "fit the markers that it finds with Model."
        )
    if PLACEHOLDER not in parsed.target.variables(frame.columns):
        raise FormulaError(
            f"Write '{PLACEHOLDER}' where each marker goes, as in 'Surv_ic(L, R) ~ marker + age'."
        )
    scope = callers_scope() if context is None else context
    with one_blas_thread():
        cohort, specification = request.resolve(parsed, frame, scope, expensive=[PLACEHOLDER])
        model = MarkerModel.share(cohort, specification, options)
    shared = model.shared

    rows = cohort.positions[cohort.plan.sampling.sampled_rows]
    cells = len(cohort.frame) * (
        len(parsed.target.terms) + model.layout.n_strata * shared.basis.size
    )
    size = max(1, min(_MARKERS_AT_ONCE, _BATCH_CELLS // cells))
    batches = [table[names[k : k + size]].iloc[rows] for k in range(0, len(names), size)]
    finished = run_tasks(
        partial(_scan_batch, model, options),
        batches,
        sizes=[batch.shape[1] for batch in batches],
        unit="markers",
        n_jobs=n_jobs,
        progress=progress,
    )
    outcomes = [
        outcome for _, batch in sorted(finished, key=lambda done: done[0]) for outcome in batch
    ]
    result = _tabulate(names, outcomes, shared, level)
    cautions = [*model.cautions, *_marker_cautions(result, has_null_fit=model.test is not None)]
    for caution in cautions:
        warn(caution)
    return result.assign_attrs(
        icformula_version=__version__,
        formula=formula,
        design=dump_design(design),
        variance=variance,
        gain=gain,
        draws=draws if options.resamples else 0,
        seed=seed,
        level=level,
        notes="\n".join(cautions),
    )


def _scan_batch(model: MarkerModel, options: Options, markers: pd.DataFrame) -> list[_Outcome]:
    outcomes, fitted, tested = {}, {}, {}
    for name in markers.columns:
        try:
            encoded = model.encode(markers[name])
            if encoded.tested is not None:
                tested[name] = encoded
            fitted[name] = model.fit(markers[name], encoded.matrix), encoded.columns
        except (DataError, FormulaError, ConvergenceError) as error:
            outcomes[name] = _Outcome(note=str(error))
    targets = [target for target, _ in fitted.values()]
    results = conclude(model.shared, targets, options) if targets else []
    for (name, (_, columns)), result in zip(fitted.items(), results, strict=True):
        if isinstance(result, IcformulaError):
            outcomes[name] = _Outcome(note=str(result))
            continue
        own_slips = [slip for slip in result.target.slips if slip.name == PLACEHOLDER]
        notes = [
            *slip_cautions(own_slips, model.shared.cohort, result.target.matrix),
            *placeholder_cautions(model.shared.cohort, [markers[name]]),
            *result.cautions,
        ]
        values = result.table()[:, :, list(columns.values())]
        outcomes[name] = _Outcome(values, list(columns), " ".join(notes))
    if model.test is not None and tested:
        p_values = model.test.p_values(np.array([own.tested for own in tested.values()]))
        for (name, encoded), row in zip(tested.items(), p_values, strict=True):
            outcomes[name] = replace(outcomes[name], terms=list(encoded.columns), p_values=row)
    return [outcomes[name] for name in markers.columns]


def _tabulate(
    names: list[str], outcomes: list[_Outcome], shared: SharedFits, level: float
) -> xr.Dataset:
    terms = list(dict.fromkeys(term for outcome in outcomes for term in outcome.terms))
    if not terms:
        raise DataError(f"No marker could be fitted. For '{names[0]}': {outcomes[0].note}")
    values = np.full((2, len(names), len(shared.estimators), len(terms)), np.nan)
    for index, outcome in enumerate(outcomes):
        if outcome.values is not None:
            values[:, index][..., [terms.index(term) for term in outcome.terms]] = outcome.values
    columns = wald_columns(values[0], values[1], level, shared.family.r)
    wald = columns["p_value"].copy()
    for index, outcome in enumerate(outcomes):
        if outcome.p_values is not None:
            columns["p_value"][index, :, terms.index(outcome.terms[0])] = outcome.p_values
    columns["fdr"] = np.apply_along_axis(_benjamini_hochberg, 0, columns["p_value"])
    columns["wald_p_value"] = wald
    variables: dict[str, Any] = {
        k: (("marker", "estimator", "term"), v) for k, v in columns.items()
    }
    variables["calibrated"] = ("marker", [outcome.p_values is not None for outcome in outcomes])
    variables["failed"] = ("marker", [outcome.values is None for outcome in outcomes])
    variables["note"] = ("marker", np.array([outcome.note for outcome in outcomes], dtype=object))
    return LockedDataset(
        variables, {"marker": names, "estimator": shared.estimators, "term": terms}
    )


def _benjamini_hochberg(p_values: Floats) -> Floats:
    """A missing p-value stays missing, and does not count as a test."""
    from scipy.stats import false_discovery_control

    adjusted, present = np.full_like(p_values, np.nan), np.isfinite(p_values)
    if present.any():
        adjusted[present] = false_discovery_control(p_values[present])
    return adjusted


def _marker_cautions(result: xr.Dataset, has_null_fit: bool) -> list[str]:
    names, failed, calibrated = (result[key].values for key in ("marker", "failed", "calibrated"))
    cautions = []
    if failed.any():
        cautions.append(
            f"{failed.sum():,} of {len(names):,} markers could not be fitted "
            f"({quote(names[failed], 3)}). The result's 'note' says why."
        )
        if n_tested := int(np.sum(failed & calibrated)):
            cautions[-1] += f" The score test still gives a p-value and an fdr for {n_tested:,}."
    if (noted := ~failed & (result["note"].values != "")).any():
        cautions.append(
            f"The estimates of {noted.sum():,} of {len(names):,} markers come with a note, such as "
            f"an interval that is withheld ({quote(names[noted], 3)}). See the result's 'note'."
        )
    if (wald := ~failed & ~calibrated).any():
        reason = (
            "the marker gives more than one column, as in an interaction, a spline or a factor "
            "with several levels. Scan with one column, such as scale(marker), and fit the larger "
            "model to the markers that it finds"
            if has_null_fit
            else "the model without the marker has no finite fit. Fit that model to see why"
        )
        cautions.append(
            f"{wald.sum():,} of {len(names):,} markers have no calibrated test "
            f"({quote(names[wald], 3)}), because {reason}. Their p_value and fdr come from the "
            "Wald test, which finds effects in noise if a marker is skewed, sparse or "
            "heavy-tailed. The result's 'calibrated' says which markers these are."
        )
    return cautions
