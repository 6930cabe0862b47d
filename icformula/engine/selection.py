"""baseline="auto": the paper's cubic where it fits, and a richer baseline where it does not."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from icformula.arrays import Floats
from icformula.engine.baselines import Bernstein, Spline
from icformula.engine.basis import Basis
from icformula.engine.fitting import Solution, solve
from icformula.engine.layout import lay_out
from icformula.engine.likelihood import Likelihood
from icformula.engine.outcomes import Outcomes

_SPLINE_DFS = (6, 10, 16)
_EVENTS_PER_PARAMETER = 5
_FEW_VISITS = 16
_HEAD_START = 2.0  # the log-likelihood by which a richer baseline must beat the cubic, beyond AIC


def simplest_basis(outcomes: Outcomes) -> Basis:
    """The cubic, unless there are too few distinct times to need it."""
    visits = _shared_visits(outcomes)
    if visits is not None and visits.size <= 4:
        return visits
    return Bernstein(3)._basis(outcomes)


def enrich(simplest: Solution, outcomes: Outcomes) -> Solution:
    """Refit with ever richer baselines for as long as AIC improves, and return the best fit."""
    layout, is_event = simplest.layout, simplest.layout.outcomes.is_event
    # The cases carry the baseline's shape, so their design effect scales a weighted likelihood.
    case_weights = simplest.weights[is_event]
    design_effect = case_weights @ case_weights / case_weights.sum()

    def merit(solution: Solution) -> float:
        return solution.loglik / design_effect - solution.likelihood.n_parameters

    best, to_beat = simplest, merit(simplest) + _HEAD_START
    for basis in _richer_bases(outcomes):
        if basis.size <= best.layout.basis.size:
            continue
        if _EVENTS_PER_PARAMETER * basis.size * layout.n_strata > is_event.sum():
            break
        # Already in order, so the rows, covariates and weights stay aligned.
        richer = lay_out(
            outcomes, layout.rows, layout.stratum, layout.n_strata, basis, layout.family
        )
        likelihood = Likelihood(richer, best.likelihood.covariates, best.likelihood.offset)
        candidate = solve(likelihood, best.scaling, best.weights, near=best)
        if not candidate.converged or merit(candidate) <= to_beat:
            break
        best, to_beat = candidate, merit(candidate)
    return best


def _richer_bases(outcomes: Outcomes) -> Iterator[Basis]:
    visits = _shared_visits(outcomes)
    if visits is not None:
        yield visits
    else:
        yield from (Spline(df)._basis(outcomes) for df in _SPLINE_DFS)


def _shared_visits(outcomes: Outcomes) -> Basis | None:
    """A free value at each visit, if everyone keeps to the same few and no time is exact."""
    if outcomes.is_exact.any() or len(np.unique(outcomes.event_times()[:1000])) > _FEW_VISITS:
        return None
    times: Floats = np.unique(outcomes.times())
    if len(times) > _FEW_VISITS:
        return None
    knots = times if len(times) > 1 else np.repeat(times, 2)
    return Basis(knots, 1, f"free at each of {len(times)} visit times")
