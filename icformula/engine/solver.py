"""The one solver: projected Newton with step halving, over a batch of weightings."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from icformula.arrays import Floats, Ints, Mask
from icformula.engine.likelihood import Evaluation
from icformula.engine.step import bounded_step

_LONGEST_STEP = 3.0  # in a standardised coefficient
_SLOW = 0.25  # a step this large a share of the one before calls for each draw's own Hessian


class Objective(Protocol):
    """A log-likelihood whose first `n_terms` parameters are free, and the rest non-negative."""

    @property
    def n_terms(self) -> int: ...

    @property
    def covariates(self) -> Floats: ...

    def evaluate(self, parameters: Floats, weights: Floats, second: bool) -> Evaluation: ...


class Maxima(NamedTuple):
    parameters: Floats  # parameters by draws
    converged: Mask
    last: Evaluation  # of the draws that were left, just before their last step


@dataclass
class _Search:
    """The state of the draws that are still being solved. Draws are on the last axis."""

    draws: Ints  # their positions in the batch
    weights: Floats
    position: Floats  # the best point so far
    value: Floats  # the log-likelihood there
    step: Floats  # the step to try next
    length: Floats  # of the last Newton step, in model-based standard errors

    def only(self, kept: Mask) -> _Search:
        return _Search(*(getattr(self, f.name).compress(kept, axis=-1) for f in fields(self)))


def maximize(
    objective: Objective,
    weights: Floats,
    start: Floats,
    *,
    tolerance: float,
    max_passes: int,
    first_step: Floats | None = None,
    information: Floats | None = None,
) -> Maxima:
    """Maximise the objective under each column of `weights`, from a column of `start`.

    Each pass tries a step, judges the error that is left, and takes the draws that have converged
    out of the batch. `information` is a matrix near every draw's own. Given it, the solver does
    without Hessians for as long as the steps shrink fast.
    """
    n_draws = weights.shape[1]
    solution = np.broadcast_to(start, (len(start), n_draws)).copy()
    converged = np.zeros(n_draws, dtype=bool)
    search = _Search(
        draws=np.arange(n_draws),
        weights=weights,
        position=solution.copy(),
        value=np.full(n_draws, -np.inf),
        step=np.zeros_like(solution) if first_step is None else first_step,
        length=np.full(n_draws, np.nan),
    )
    # Overflow at a trial point is expected: the point is rejected, and the step halved.
    with np.errstate(all="ignore"):
        for _ in range(max_passes):
            previous_length = search.length
            evaluation, accepted = _try_step(objective, search, information)

            shrinkage = search.length / previous_length
            done = _error_left(search.length, shrinkage, exact=information is None) < tolerance
            solution[:, search.draws] = _feasible(objective, search.position + search.step * done)
            converged[search.draws] = done

            going = ~done & np.isfinite(search.step.sum(axis=0))
            if not going.any():
                break
            if np.any(going & ((shrinkage > _SLOW) | ~accepted)):
                information = None
            if not going.all():
                search = search.only(going)
    return Maxima(solution, converged, evaluation)


def _try_step(
    objective: Objective, search: _Search, shared: Floats | None
) -> tuple[Evaluation, Mask]:
    """Where the step does not lower the likelihood, take it and plan the next. Else halve it."""
    precision = float(np.finfo(objective.covariates.dtype).eps)
    trial = _feasible(objective, search.position + search.step)
    at = objective.evaluate(trial, search.weights, second=shared is None)
    matrix = at.information if shared is None else shared[:, :, None]
    assert matrix is not None
    finite = np.isfinite(at.value + at.gradient.sum(axis=0) + matrix.sum(axis=(0, 1)))
    accepted = finite & (at.value >= search.value - 64 * precision * (1 + np.abs(search.value)))
    if not accepted.all():
        at.gradient[:, ~accepted] = 0
        matrix = np.where(accepted, matrix, np.eye(len(trial))[:, :, None])

    n_terms, ridge = objective.n_terms, max(16 * precision, 1e-12)
    newton = bounded_step(matrix, at.gradient, trial, n_terms, ridge)
    search.length = np.where(accepted, np.sqrt(np.abs((newton * at.gradient).sum(axis=0))), np.inf)
    newton *= _LONGEST_STEP / np.abs(newton[:n_terms]).max(axis=0, initial=_LONGEST_STEP)
    search.position = np.where(accepted, trial, search.position)
    search.value = np.where(accepted, at.value, search.value)
    search.step = np.where(accepted, newton, search.step / 2)
    return at, accepted


def _error_left(length: Floats, shrinkage: Floats, exact: bool) -> Floats:
    """How far from the maximum a step of this length ends, in model-based standard errors.

    With the exact Hessian, Newton's method converges quadratically. With a shared one it converges
    linearly, at about the rate at which the steps have shrunk.
    """
    return length * (length if exact else np.fmin(2 * shrinkage, 1))


def _feasible(objective: Objective, parameters: Floats) -> Floats:
    increments = parameters[objective.n_terms :]
    np.maximum(increments, 0, out=increments)
    return parameters
