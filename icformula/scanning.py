"""One model over many expensive markers, sharing all that the fits have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icformula._version import __version__
from icformula.analysis.cautions import fit_cautions, shared_cautions
from icformula.analysis.cohort import assemble
from icformula.analysis.fits import Groundwork, lay_groundwork
from icformula.analysis.markers import PLACEHOLDER, MarkerModel, marker_names, stand_in
from icformula.arrays import Floats
from icformula.data.columns import as_frame
from icformula.design.designs import Design, check_design, dump_design
from icformula.engine.baselines import Baseline, as_baseline
from icformula.engine.families import Transformation, as_family
from icformula.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    check_choice,
    check_fraction,
    quote,
    warn,
)
from icformula.formula.parse import parse_formula
from icformula.formula.scope import borrow, callers_scope
from icformula.inference.estimators import infer
from icformula.inference.options import Options
from icformula.inference.wald import wald_columns
from icformula.parallel import check_jobs, one_blas_thread, run_tasks

_MARKERS_AT_ONCE = 50
_BATCH_CELLS = 20_000_000  # the bootstrap holds a subjects-by-parameters matrix for each marker


@dataclass(frozen=True)
class _Outcome:
    """One marker's estimates and standard errors by estimator and term, or why there are none."""

    values: Floats | None = None
    terms: Sequence[str] = ()
    note: str = ""


def scan(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    markers: Sequence[str],
    baseline: str | Baseline = "auto",
    family: str | Transformation = "ph",
    missing: str = "raise",
    context: Mapping[str, Any] | None = None,
    variance: str = "sandwich",
    draws: int = 500,
    seed: int = 0,
    small_sample: bool = True,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit one model to each of many expensive markers.

    Each marker gets the result that :meth:`Model.fit` would give it. The working models are
    fitted once. A marker that cannot be fitted, or has holes in the sample, is reported and does
    not stop the rest.

    Parameters
    ----------
    formula : str
        With the word ``marker`` where each marker goes, as in
        ``"Surv_ic(L, R) ~ scale(marker) + age | aux(bmi)"``.
    data, design, baseline, family, missing, context
        As in :class:`Model`.
    markers : list of str
        The markers' columns.
    variance, draws, seed, small_sample, n_jobs, progress
        As in :meth:`Model.fit`, except that the sandwich, which adds no Monte Carlo error to
        small p-values, is the default.
    level : float
        The coverage of the intervals.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``se``, ``lower``, ``upper``, the ratio with its limits, ``p_value`` and
        ``fdr`` by ``marker``, ``estimator`` and ``term``, for the terms that contain the marker.
        ``fdr`` is Benjamini and Hochberg's adjusted p-value across the fitted markers. ``failed``
        and ``note`` say which markers have no result, and why.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate().assign(squared=lambda table: table["X"] ** 2)
    >>> design = icf.CaseCohort(q_s=0.2, subcohort="subcohort")
    >>> result = icf.scan("Surv_ic(L, R) ~ marker + Z", cohort, design, markers=["X", "squared"])
    >>> result["fdr"].sel(estimator="update", term="marker").shape
    (2,)
    """
    check_design(design)
    check_choice("missing", missing, ["raise", "drop"])
    check_fraction("level", level)
    check_jobs(n_jobs)
    options = Options(draws, seed, variance, small_sample)
    stated, link = as_baseline(baseline), as_family(family)
    table = as_frame(data)
    names = marker_names(markers, table)

    frame = stand_in(table, names)
    parsed = parse_formula(formula, frame.columns, [*names, *(design._columns() if design else ())])
    if PLACEHOLDER not in parsed.target.variables(frame.columns):
        raise FormulaError(
            f"Write '{PLACEHOLDER}' where each marker goes, as in 'Surv_ic(L, R) ~ marker + age'."
        )
    borrowed = borrow(parsed.factors(), frame, callers_scope() if context is None else context)
    with one_blas_thread():
        cohort = assemble(parsed, frame, design, borrowed, missing, expensive=[PLACEHOLDER])
        basis = stated._basis(cohort.outcomes) if stated else None
        groundwork = lay_groundwork(cohort, basis, link)
        model = MarkerModel.share(groundwork, choose=basis is None)
    cautions = shared_cautions(groundwork, options)

    rows = cohort.positions[cohort.plan.sampling.sampled_rows]
    cells = len(cohort.frame) * (
        len(parsed.target.terms) + model.layout.n_strata * groundwork.basis.size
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
    result = _tabulate(names, outcomes, groundwork, level)
    if len(failed := result["marker"].values[result["failed"].values]):
        cautions.append(
            f"{len(failed):,} of {len(names):,} markers could not be fitted ({quote(failed, 3)}). "
            "The result's 'note' says why."
        )
    for caution in cautions:
        warn(caution)
    return result.assign_attrs(
        icformula_version=__version__,
        formula=formula,
        design=dump_design(design),
        variance=variance,
        draws=draws if options.resamples else 0,
        seed=seed,
        level=level,
        notes="\n".join(cautions),
    )


def _scan_batch(model: MarkerModel, options: Options, markers: pd.DataFrame) -> list[_Outcome]:
    outcomes, fitted = {}, {}
    for name in markers.columns:
        try:
            fitted[name] = model.fit(markers[name])
        except (DataError, FormulaError, ConvergenceError) as error:
            outcomes[name] = _Outcome(note=str(error))
    groundwork, targets = model.groundwork, [target for target, _ in fitted.values()]
    inferences = (
        infer(targets, groundwork.working, groundwork.cohort.plan.sampling, options)
        if targets
        else []
    )
    for (name, (target, columns)), inference in zip(fitted.items(), inferences, strict=True):
        if isinstance(inference, ConvergenceError):
            outcomes[name] = _Outcome(note=str(inference))
            continue
        values = inference.table(target.scaling)[:, :, list(columns.values())]
        outcomes[name] = _Outcome(values, list(columns), " ".join(fit_cautions(target, inference)))
    return [outcomes[name] for name in markers.columns]


def _tabulate(
    names: list[str], outcomes: list[_Outcome], groundwork: Groundwork, level: float
) -> xr.Dataset:
    from scipy.stats import false_discovery_control

    terms = list(dict.fromkeys(term for outcome in outcomes for term in outcome.terms))
    if not terms:
        raise DataError(f"No marker could be fitted. For '{names[0]}': {outcomes[0].note}")
    values = np.full((2, len(names), len(groundwork.estimators), len(terms)), np.nan)
    for index, outcome in enumerate(outcomes):
        if outcome.values is not None:
            values[:, index][..., [terms.index(term) for term in outcome.terms]] = outcome.values
    columns = wald_columns(values[0], values[1], level, groundwork.family.r)
    columns["fdr"] = np.full_like(values[0], np.nan)
    for term in range(len(terms)):
        fitted = np.isfinite(columns["p_value"][:, :, term]).all(axis=1)
        adjusted = false_discovery_control(columns["p_value"][fitted, :, term], axis=0)
        columns["fdr"][fitted, :, term] = adjusted
    variables: dict[str, Any] = {
        k: (("marker", "estimator", "term"), v) for k, v in columns.items()
    }
    variables["failed"] = ("marker", [outcome.values is None for outcome in outcomes])
    variables["note"] = ("marker", np.array([outcome.note for outcome in outcomes], dtype=object))
    return xr.Dataset(
        variables, {"marker": names, "estimator": groundwork.estimators, "term": terms}
    )
