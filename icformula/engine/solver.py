"""The one solver: projected Newton with step halving, over a batch of weightings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from icformula.arrays import Floats, Mask
from icformula.engine.likelihood import Likelihood
from icformula.engine.step import bounded_step

_LONGEST_STEP = 3.0  # in a standardised coefficient
_NEAR = 0.3  # standard errors: after a step this short, the last Hessian is still good
_SLOW = 0.25  # a step this large a share of the one before shows that it is not


class Maxima(NamedTuple):
    parameters: Floats
    converged: Mask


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
    """Maximise the likelihood under each column of `weights`.

    A draw has converged, and leaves the batch, once its Newton step is shorter than `tolerance`
    model-based standard errors; that last step is still taken. Given `information`, a matrix near
    every draw's own, the solver computes Hessians only if progress without them is slow.
    """
    n_draws, n_terms = weights.shape[1], likelihood.n_terms
    precision = float(np.finfo(likelihood.covariates.dtype).eps)
    ridge = max(16 * precision, 1e-12)
    floor = np.where(np.arange(likelihood.n_parameters) < n_terms, -np.inf, 0.0)

    position = np.broadcast_to(start, (n_draws, len(floor))).copy()
    step = np.zeros_like(position) if first_step is None else first_step.copy()
    value, last_length = np.full(n_draws, -np.inf), np.full(n_draws, np.inf)
    refresh = information is None
    matrices = np.broadcast_to(0.0 if refresh else information, (n_draws, len(floor), len(floor)))
    solution, converged = position.copy(), np.zeros(n_draws, dtype=bool)
    live = np.arange(n_draws)

    # Overflow at a trial point is expected: the point is rejected, and the step halved.
    with np.errstate(all="ignore"):
        for _ in range(max_passes):
            trial = np.maximum(position + step, floor)
            at = likelihood.evaluate(trial, weights, second=refresh)
            matrices = matrices if at.information is None else at.information
            finite = np.isfinite(at.value + at.gradient.sum(axis=1) + matrices.sum(axis=(1, 2)))
            better = finite & (at.value >= value - 64 * precision * (1 + np.abs(value)))
            moved = slice(None) if better.all() else better

            step /= 2
            length = np.full(len(live), np.inf)
            position[moved], value[moved] = trial[moved], at.value[moved]
            step[moved] = bounded_step(
                matrices[moved], at.gradient[moved], trial[moved], n_terms, ridge
            )
            length[moved] = np.sqrt(np.abs(np.sum(step[moved] * at.gradient[moved], axis=1)))
            longest = np.abs(step[:, :n_terms]).max(axis=1, initial=_LONGEST_STEP)
            step *= (_LONGEST_STEP / longest)[:, None]

            done = length < tolerance
            solution[live] = np.where(done[:, None], np.maximum(position + step, floor), position)
            converged[live] = done
            going = ~done & np.isfinite(step).all(axis=1)
            if not going.any():
                break
            slow = ~(length < _SLOW * last_length)
            refresh = bool(np.any((slow | (length > _NEAR) if refresh else slow)[going]))
            refresh |= information is None and n_draws == 1
            last_length = length
            if not going.all():
                live, weights, matrices = live[going], weights[:, going], matrices[going]
                position, step = position[going], step[going]
                value, last_length = value[going], last_length[going]
    return Maxima(solution, converged)
