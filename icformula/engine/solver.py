"""The one solver: projected Newton with step halving, over a batch of weightings."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from icformula.engine.likelihood import Evaluation
from icformula.engine.step import bounded_step
from icformula.utils.arrays import Floats, Ints, Mask

_LONGEST_STEP = 3.0  # in a standardised coefficient
_ROUNDING = 1e-4  # a fall in the log-likelihood that may be no more than rounding error
_SLOW = 0.25  # a step shrinks too slowly if it is over this share of the step before it


class Objective(Protocol):
    """A log-likelihood whose first `n_terms` parameters are free, and the rest non-negative."""

    @property
    def n_terms(self) -> int: ...

    def evaluate(self, parameters: Floats, weights: Floats, second: bool) -> Evaluation: ...


class Maxima(NamedTuple):
    parameters: Floats  # parameters by draws
    converged: Mask
    last: Evaluation  # from the last pass, for the draws that were still in the batch
    last_length: Floats  # of the step that each of those took after it


@dataclass
class _Search:
    """The state of the draws that are still being solved. Draws are on the last axis."""

    draws: Ints  # their positions in the batch
    weights: Floats
    position: Floats  # the best point so far
    value: Floats  # the log-likelihood there
    gradient: Floats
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
    first_length: Floats | None = None,
    information: Floats | None = None,
) -> Maxima:
    """Maximise the objective under each column of `weights`, from a column of `start`.

    Each column is one draw, and is solved in the precision of `weights`. A pass tries one step in
    every draw, estimates the error that remains, and takes the finished draws out of the batch. A
    draw has converged when that error is below `tolerance`, in model-based standard errors. It has
    failed if its step is not finite, or if it has not converged after `max_passes`.

    `information` is one matrix that is close to minus the Hessian of every draw. The solver uses it
    in place of the draws' own Hessians, until any step is rejected or shrinks too slowly.
    `first_step` is the Newton step from `start` under such a matrix, and `first_length` its length.
    """
    n_draws = weights.shape[1]
    solution = np.broadcast_to(start, (len(start), n_draws)).copy()
    converged = np.zeros(n_draws, dtype=bool)
    search = _Search(
        draws=np.arange(n_draws),
        weights=weights,
        position=solution.copy(),
        value=np.full(n_draws, -np.inf),
        gradient=np.zeros_like(solution),
        step=np.zeros_like(solution) if first_step is None else first_step,
        length=np.full(n_draws, np.nan) if first_length is None else first_length,
    )
    # Overflow at a trial point is expected: the point is rejected, and the step halved.
    with np.errstate(all="ignore"):
        for n_earlier in range(max_passes):
            # Try a step, and plan the next one.
            previous_length = search.length
            evaluation, accepted = _try_step(objective, search, information)

            # Record the best points. A draw that has converged takes its planned step too.
            shrinkage = search.length / previous_length
            exact, is_first = information is None, n_earlier == 0
            done = _error_left(search.length, shrinkage, exact, is_first) < tolerance
            solution[:, search.draws] = _feasible(objective, search.position + search.step * done)
            converged[search.draws] = done

            # Go on with the draws that have neither converged nor failed.
            unfinished = ~done & np.isfinite(search.step.sum(axis=0))
            if not unfinished.any():
                break
            if np.any(unfinished & ((shrinkage > _SLOW) | ~accepted)):
                information = None  # from here on, each draw uses its own Hessian
            if not unfinished.all():
                search = search.only(unfinished)
    return Maxima(solution, converged, evaluation, search.length)


def _try_step(
    objective: Objective, search: _Search, information: Floats | None
) -> tuple[Evaluation, Mask]:
    """Evaluate each draw's planned step, and update `search` in place.

    A step that does not lower the likelihood is accepted, and a Newton step is planned from the new
    point. Any other step is halved. This returns the evaluation, and which steps were accepted.
    """
    precision = float(np.finfo(search.weights.dtype).eps)
    trial = _feasible(objective, search.position + search.step)
    at = objective.evaluate(trial, search.weights, second=information is None)
    matrix = at.information if information is None else information[:, :, None]
    assert matrix is not None
    finite = np.isfinite(at.value + at.gradient.sum(axis=0) + matrix.sum(axis=(0, 1)))
    fall = search.value - at.value
    accepted = finite & (fall <= 64 * precision * (1 + np.abs(search.value)))
    if not accepted.all():
        # In a long sum, rounding can hide the gain of a last step. The mean slope still shows it.
        rise = np.sum((search.gradient + at.gradient) * (trial - search.position), axis=0)
        accepted |= finite & (fall < _ROUNDING) & (rise > 0)
    if not accepted.all():
        # A rejected point may hold NaN. Give it harmless values, since its result is not used.
        at.gradient[:, ~accepted] = 0
        matrix = np.where(accepted, matrix, np.eye(len(trial))[:, :, None])

    n_terms, ridge = objective.n_terms, max(16 * precision, 1e-12)
    newton = bounded_step(matrix, at.gradient, trial, n_terms, ridge)
    search.length = np.where(accepted, np.sqrt(np.abs((newton * at.gradient).sum(axis=0))), np.inf)
    # Shorten the step, if needed, so that no coefficient moves by more than _LONGEST_STEP.
    newton *= _LONGEST_STEP / np.abs(newton[:n_terms]).max(axis=0, initial=_LONGEST_STEP)
    search.position = np.where(accepted, trial, search.position)
    search.value = np.where(accepted, at.value, search.value)
    search.gradient = np.where(accepted, at.gradient, search.gradient)
    search.step = np.where(accepted, newton, search.step / 2)
    return at, accepted


def _error_left(length: Floats, shrinkage: Floats, exact: bool, is_first: bool) -> Floats:
    """How far from the maximum a step of this length ends, in model-based standard errors.

    With a shared Hessian, Newton's method converges linearly, at about twice the ratio by which the
    step has shrunk. With the exact one, the error is c length^2, where c measures how far the
    likelihood is from quadratic. It is taken as 1, as for a single event, unless the shrinking of
    the first step shows that it is less. That is an average over directions, so it is multiplied by
    4, for a direction that rests on few events.
    """
    if not exact:
        return length * np.fmin(2 * shrinkage, 1)
    return length * (np.fmin(length, 4 * shrinkage**2) if is_first else length)


def _feasible(objective: Objective, parameters: Floats) -> Floats:
    """Set negative increments to 0, in place."""
    increments = parameters[objective.n_terms :]
    np.maximum(increments, 0, out=increments)
    return parameters
