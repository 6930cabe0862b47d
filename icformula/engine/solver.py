"""The one solver: projected Newton with step halving, over a batch of weightings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from icformula.arrays import Floats, Mask
from icformula.engine.likelihood import Evaluation, Likelihood
from icformula.engine.step import bounded_step

_LONGEST_STEP = 3.0  # in a standardised coefficient
_SLOW = 0.25  # a step this large a share of the one before calls for each draw's own Hessian


class Maxima(NamedTuple):
    parameters: Floats  # parameters by draws
    converged: Mask
    last: Evaluation  # of the draws that were left, just before their last step


def maximize(
    likelihood: Likelihood,
    weights: Floats,
    start: Floats,
    *,
    tolerance: float,
    max_passes: int,
    first_step: Floats | None = None,
    information: Floats | None = None,
) -> Maxima:
    """Maximise the likelihood under each column of `weights`, from a column of `start`.

    Steps are measured in model-based standard errors. A draw has converged, and leaves the batch,
    when the error left after its next step is below `tolerance`. For a Newton step that error is
    about the square of its length. Given `information`, a matrix near every draw's own, the solver
    does without Hessians for as long as the steps shrink fast, and judges the error by that rate.
    """
    n_draws, n_terms = weights.shape[1], likelihood.n_terms
    precision = float(np.finfo(likelihood.covariates.dtype).eps)
    ridge = max(16 * precision, 1e-12)
    floor = np.where(np.arange(len(start)) < n_terms, -np.inf, 0.0)[:, None]
    shared = None if information is None else information[:, :, None]

    position = np.broadcast_to(start, (len(start), n_draws)).copy()
    step = np.zeros_like(position) if first_step is None else first_step
    value, last_length = np.full(n_draws, -np.inf), np.full(n_draws, np.nan)
    solution, converged = position.copy(), np.zeros(n_draws, dtype=bool)
    live = np.arange(n_draws)

    # Overflow at a trial point is expected: the point is rejected, and the step halved.
    with np.errstate(all="ignore"):
        for _ in range(max_passes):
            trial = np.maximum(position + step, floor)
            at = likelihood.evaluate(trial, weights, second=shared is None)
            matrix = at.information if at.information is not None else shared
            assert matrix is not None
            finite = np.isfinite(at.value + at.gradient.sum(axis=0) + matrix.sum(axis=(0, 1)))
            better = finite & (at.value >= value - 64 * precision * (1 + np.abs(value)))
            if not better.all():
                at.gradient[:, ~better] = 0
                matrix = np.where(better, matrix, np.eye(len(start))[:, :, None])
            newton = bounded_step(matrix, at.gradient, trial, n_terms, ridge)
            length = np.where(better, np.sqrt(np.abs((newton * at.gradient).sum(axis=0))), np.inf)
            newton *= _LONGEST_STEP / np.abs(newton[:n_terms]).max(axis=0, initial=_LONGEST_STEP)
            position, value = np.where(better, trial, position), np.where(better, at.value, value)
            step = np.where(better, newton, step / 2)

            shrinkage = length / last_length
            done = length * (length if shared is None else np.fmin(2 * shrinkage, 1)) < tolerance
            solution[:, live], converged[live] = np.maximum(position + step * done, floor), done
            going = ~done & np.isfinite(step.sum(axis=0))
            if not going.any():
                break
            if np.any(going & ((shrinkage > _SLOW) | ~better)):
                shared = None
            last_length = length
            if not going.all():
                state = (live, weights, position, step, value, last_length)
                live, weights, position, step, value, last_length = (
                    array.compress(going, axis=-1) for array in state
                )
    return Maxima(solution, converged, at)
