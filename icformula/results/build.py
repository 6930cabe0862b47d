"""Estimates, labelled and back in the user's units, as the one tree behind a Fit."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from icformula._version import __version__
from icformula.analysis.fits import Groundwork
from icformula.arrays import Floats, Mask
from icformula.design.designs import dump_design
from icformula.design.plan import STATUSES
from icformula.engine.fitting import Solution
from icformula.formula.encoding import ModelMatrix
from icformula.formula.storage import dump_encoding
from icformula.inference.estimators import Estimate, Inference, Options
from icformula.inference.proportionality import trend_score
from icformula.results.describe import model_fields
from icformula.results.kept_data import keep_columns
from icformula.results.netcdf import FORMAT, FORMAT_VERSION


def labels(names: Any) -> Any:
    return np.array(list(names), dtype=object)


def build_tree(
    groundwork: Groundwork,
    matrix: ModelMatrix,
    target: Solution,
    inference: Inference,
    options: Options,
    cautions: list[str],
    *,
    chose_baseline: bool,
    keep_data: bool,
) -> xr.DataTree:
    cohort, census = groundwork.cohort, groundwork.cohort.plan.census
    named = dict(zip(groundwork.estimators, inference.estimates, strict=True))
    terms = {"term": labels(matrix.names), "term_bis": labels(matrix.names)}
    counts = {"cohort": census.cohort, "sampled": census.sampled, "weighted": census.weighted}
    groups = {
        "estimates": _estimates(named, target, terms),
        "baseline": _baseline(named, target, matrix, cohort.outcomes.entry.min()),
        "sampling": xr.Dataset(
            {name: (("stratum", "status"), values) for name, values in counts.items()},
            {"stratum": labels(census.strata), "status": labels(STATUSES)},
        ),
    }
    if target.n_terms:
        score, covariance = trend_score(target, cohort.plan.sampling)
        variables = {"score": ("term", score), "cov": (("term", "term_bis"), covariance)}
        groups["proportionality"] = xr.Dataset(variables, terms)
    if inference.updated:
        groups["update"] = _update(groundwork, target, inference, groups["estimates"])
    if inference.converged is not None:
        groups["draws"] = _draws(groundwork, named, target, inference, terms["term"])
    if keep_data:
        groups["data"] = keep_columns(cohort)

    working = [str(cohort.working[k].encoding.terms) for k in groundwork.working_names]
    baseline = groundwork.basis.label + (", chosen automatically" if chose_baseline else "")
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "icformula_version": __version__,
        "formula": cohort.formula.text,
        "design": dump_design(cohort.design),
        "family_r": groundwork.family.r,
        "baseline": groundwork.basis.label,
        "variance": options.variance,
        "small_sample": int(options.small_sample),
        "seed": int(options.seed),
        "draws": int(options.draws) if options.resamples else 0,
        "failed_draws": inference.n_failed,
        "dropped_subjects": cohort.n_dropped,
        "loglik": target.loglik,
        "description": json.dumps(model_fields(cohort, groundwork.family, working, baseline)),
        "notes": json.dumps([cohort.drop_note, *cautions] if cohort.drop_note else cautions),
        "encoding": dump_encoding(matrix.encoding, cohort.context),
    }
    children = {name: xr.DataTree(group) for name, group in groups.items()}
    return xr.DataTree(xr.Dataset(attrs=attrs), children)


def _estimates(named: dict[str, Estimate], target: Solution, terms: dict[str, Any]) -> xr.Dataset:
    estimate, cov = zip(*(e.coefficients(target.scaling) for e in named.values()), strict=True)
    variables = {
        "estimate": (("estimator", "term"), np.array(estimate)),
        "se": (("estimator", "term"), np.sqrt(np.einsum("eii->ei", np.array(cov)))),
        "cov": (("estimator", "term", "term_bis"), np.array(cov)),
    }
    return xr.Dataset(variables, {"estimator": labels(named), **terms})


def _baseline(
    named: dict[str, Estimate], target: Solution, matrix: ModelMatrix, first_entry: float
) -> xr.Dataset:
    layout, scaling, n_terms = target.layout, target.scaling, target.n_terms
    to_units = np.eye(len(target.parameters))
    to_units[:n_terms, :n_terms] = scaling.matrix
    increments = np.array([estimate.parameters[n_terms:] for estimate in named.values()])
    joint = np.array([to_units @ estimate.covariance @ to_units.T for estimate in named.values()])
    horizon = np.full(layout.n_strata, layout.basis.knots[-1])
    if layout.n_strata > 1:
        starts = np.searchsorted(layout.stratum, np.arange(layout.n_strata))
        horizon = np.maximum.reduceat(layout.outcomes.last_seen, starts)
    shape = (len(named), layout.n_strata, -1)
    variables = {
        "increments": (("estimator", "stratum", "basis"), increments.reshape(shape)),
        "joint_cov": (("estimator", "parameter", "parameter_bis"), joint),
        "knots": ("knot", layout.basis.knots),
        "center": ("term", scaling.center),
        "horizon": ("stratum", horizon),
    }
    attrs = {
        "degree": layout.basis.degree,
        "offset_center": scaling.offset_center,
        "first_entry": float(first_entry),
    }
    coords = {"estimator": named, "stratum": matrix.encoding.strata, "term": matrix.names}
    return xr.Dataset(variables, {name: labels(values) for name, values in coords.items()}, attrs)


def _working_terms(groundwork: Groundwork) -> tuple[Any, Floats, Mask]:
    """Their names, the matrix that undoes their standardisation, and which features they are."""
    assert groundwork.working is not None
    models = list(groundwork.working_names.values())
    names = [
        f"{number}: {name}" if len(models) > 1 else name
        for number, model in enumerate(models, start=1)
        for name in model
    ]
    to_units = block_diag(*(pair.cohort.scaling.matrix for pair in groundwork.working.pairs))
    return labels(names), to_units, groundwork.working.is_term


def _update(
    groundwork: Groundwork, target: Solution, inference: Inference, estimates: xr.Dataset
) -> xr.Dataset:
    working, gain, n_terms = groundwork.working, inference.gain, target.n_terms
    assert working is not None and gain is not None
    names, to_working, used = _working_terms(groundwork)
    to_target = target.scaling.matrix
    sigma11 = to_target @ gain.sigma11[:n_terms, :n_terms] @ to_target.T
    sigma12 = to_target @ gain.sigma12[:n_terms]
    estimate, se = estimates["estimate"].values, estimates["se"].values
    mcse = np.zeros(n_terms)
    if inference.converged is not None:
        mcse = se[1] * np.sqrt(gain.distance / (inference.converged.sum() - 1))

    model = np.repeat(np.arange(len(working.pairs)), [p.cohort.n_terms + 1 for p in working.pairs])
    alone = []
    for index in range(len(working.pairs)):
        precision, _ = working.precision(gain.sigma22, used & (model == index))
        alone.append(np.diag(sigma11) / np.diag(sigma11 - sigma12 @ precision @ sigma12.T))
    descriptions = [
        str(groundwork.cohort.working[k].encoding.terms) for k in groundwork.working_names
    ]

    cross, twins = ("term", "working_term"), ("working_term", "working_term_bis")
    variables = {
        "working_sample": ("working_term", to_working @ working.sample[used]),
        "working_cohort": ("working_term", to_working @ working.cohort[used]),
        "gain": (cross, to_target @ gain.matrix[:n_terms, used] @ np.linalg.inv(to_working)),
        "shift": ("term", estimate[1] - estimate[0]),
        "sigma11": (("term", "term_bis"), sigma11),
        "sigma12": (cross, sigma12[:, used] @ to_working.T),
        "sigma22": (twins, to_working @ gain.sigma22[np.ix_(used, used)] @ to_working.T),
        "relative_efficiency": ("term", (se[0] / se[1]) ** 2),
        "mcse": ("term", mcse),
        "efficiency_alone": (("working_model", "term"), np.array(alone)),
    }
    coords = {
        **{name: estimates.coords[name] for name in ("term", "term_bis")},
        **dict.fromkeys(twins, names),
        "working_model": labels(descriptions),
    }
    attrs = dict(
        zip(["agreement_chi2", "agreement_df", "agreement_p"], working.agreement(), strict=True)
    )
    return xr.Dataset(variables, coords, attrs)


def _draws(
    groundwork: Groundwork,
    named: dict[str, Estimate],
    target: Solution,
    inference: Inference,
    terms: Any,
) -> xr.Dataset:
    assert inference.converged is not None
    coords = {"chain": [0], "draw": np.flatnonzero(inference.converged), "term": terms}
    variables = {
        name: (
            ("chain", "draw", "term"),
            e.draws[None, :, : target.n_terms] @ target.scaling.matrix.T,
        )
        for name, e in named.items()
        if e.draws is not None
    }
    if inference.working_draws is not None:
        coords["working_term"], to_units, used = _working_terms(groundwork)
        for name, draws in zip(
            ["working_sample", "working_cohort"], inference.working_draws, strict=True
        ):
            variables[name] = (("chain", "draw", "working_term"), draws[None, :, used] @ to_units.T)
    return xr.Dataset(variables, coords)
