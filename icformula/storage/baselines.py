"""The groups of the tree that hold the baselines: one, and another for each further transition."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.engine.selection import design_effect
from icformula.engine.solution import Solution
from icformula.estimation.analysis import Analysis, Result
from icformula.formula.storage import dump_encoding
from icformula.storage.profile import profile
from icformula.storage.transition_lookup import baseline_group
from icformula.utils.arrays import Floats

Variables = Mapping[str, tuple[str, Any]]  # the dimensions, separated by spaces, and the values


def baselines(analysis: Analysis) -> dict[str, tuple[Variables, dict[str, Any]]]:
    """Each group's variables and attributes. The first also has what concerns all parameters."""
    result, cohort = analysis.result, analysis.shared.cohort
    solution, estimates = result.solution, result.estimates
    layout, scaling, n_terms = solution.layout, solution.scaling, solution.n_terms
    to_units = np.eye(len(solution.parameters))
    to_units[:n_terms, :n_terms] = scaling.matrix
    joint = [to_units @ estimate.covariance @ to_units.T for estimate in estimates]
    increments = np.array([estimate.parameters[n_terms:] for estimate in estimates])
    n_baselines = layout.n_strata if layout.has_baselines else 1  # that one is empty
    starts = np.searchsorted(layout.stratum, np.arange(n_baselines))

    groups: dict[str, tuple[Variables, dict[str, Any]]] = {}
    parts = layout.bases, layout.outcomes.by_transition(), result.matrix.by_transition()
    for k, (basis, seen, matrix) in enumerate(zip(*parts, strict=True)):
        # Unlike a mask, this keeps the order in memory of a reopened fit, so both round alike.
        of_transition = increments.compress(
            layout.baseline_of_increment // layout.n_strata == k, axis=1
        )
        variables = {
            "increments": (
                "estimator stratum basis",
                of_transition.reshape(len(of_transition), n_baselines, basis.size),
            ),
            "at_risk": ("stratum", _at_risk(solution, seen, k)[:n_baselines]),
            "knots": ("knot", basis.knots),
            "first_entry": ("stratum", np.minimum.reduceat(layout.outcomes.entry, starts)),
            "horizon": ("stratum", _horizon(solution, starts, k)),
        }
        attrs: dict[str, Any] = {"degree": basis.degree, "offset_center": 0.0}
        attrs |= {} if basis.jumps else {"jumps": 0}
        if k == 0:
            attrs["offset_center"] = scaling.offset_center
            variables |= {
                "joint_cov": ("estimator parameter parameter_bis", np.array(joint)),
                "doubt": ("estimator parameter direction", to_units @ _unsupported(result)),
                "center": ("term", scaling.center),
            }
        else:
            attrs |= {
                "baseline": basis.label,
                "encoding": dump_encoding(matrix.encoding, cohort.context),
                "profile": json.dumps(profile(cohort, matrix, k)),
            }
        groups[baseline_group(k)] = variables, attrs
    return groups


def _unsupported(result: Result) -> Floats:
    """Padded with zeros, to equally many directions for each estimator, and at least one.

    They decide which later intervals are withheld, so a fit that withholds none saves none.
    """
    judged = [result.reliability] * len(result.inference.estimates)
    judged += [result.likelihood.reliability] if result.likelihood else []
    by_estimator = [one.unsupported * one.withholds for one in judged]
    most = max(1, *(directions.shape[1] for directions in by_estimator))
    return np.array([np.pad(d, [(0, 0), (0, most - d.shape[1])]) for d in by_estimator])


def _horizon(solution: Solution, starts: Any, k: int) -> Floats:
    layout, end = solution.layout, solution.layout.bases[k].knots[-1:]
    if len(starts) == 1:
        return end
    return np.minimum(np.maximum.reduceat(layout.outcomes.ending.last_seen, starts), end)


def _at_risk(solution: Solution, seen: Outcomes, k: int) -> Floats:
    """The relative risks of each stratum's earliest subjects, added up over the sample.

    They are the subjects who had entered by the first event. Where cases are sampled too, the
    sum is divided by their weight.
    """
    layout, likelihood = solution.layout, solution.likelihood
    predictor = likelihood.covariates @ solution.parameters[: solution.n_terms]
    if likelihood.offset is not None:
        predictor += likelihood.offset
    if layout.pieces is not None:
        predictor = predictor[layout.pieces.first[:-1]]
    first_event = np.full(layout.n_strata, np.inf)
    np.minimum.at(first_event, layout.stratum, seen.right)
    is_early = seen.entry < first_event[layout.stratum]
    predictor = predictor.reshape(-1, len(seen))[k]
    risks = solution.weights * np.exp(np.minimum(predictor, 100)) * is_early
    return np.bincount(layout.stratum, risks, layout.n_strata) / design_effect(
        solution, seen if seen.n_events else None
    )
