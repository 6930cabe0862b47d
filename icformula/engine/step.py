"""Newton steps that keep the baseline increments non-negative."""

from __future__ import annotations

import numpy as np

from icformula.arrays import Floats, Mask

_MAX_EXCHANGES = 8
_TINY = 1e-100


def bounded_step(
    information: Floats, gradient: Floats, parameters: Floats, n_free: int, ridge: float
) -> Floats:
    """Maximise each draw's quadratic model, keeping all but the first `n_free` parameters >= 0.

    Guesses which increments end at zero, solves for the rest, and exchanges the wrong guesses.
    `ridge`, a share of the diagonal, steadies directions that the data do not identify.
    """
    size = gradient.shape[1]
    diagonal = np.abs(np.einsum("bii->bi", information))
    matrix = information + (ridge * diagonal + _TINY)[:, :, None] * np.eye(size)
    bounded = np.arange(size) >= n_free
    at_zero = bounded & (parameters * diagonal + gradient <= 0)

    steps = np.full_like(gradient, np.nan)
    unsettled = np.arange(len(gradient))
    system, slope, position = matrix, gradient, parameters
    for _ in range(_MAX_EXCHANGES):
        step = _solve_with_zeros(system, slope, position, at_zero)
        remaining_slope = slope - np.einsum("bij,bj->bi", system, step)
        wrong = np.where(at_zero, remaining_slope > 0, bounded & (position + step < 0))
        retry = wrong.any(axis=1)
        steps[unsettled[~retry]] = step[~retry]
        if not retry.any():
            break
        unsettled, at_zero = unsettled[retry], (at_zero ^ wrong)[retry]
        system, slope, position = system[retry], slope[retry], position[retry]

    # Away from the maximum the likelihood need not be concave, and the exchanges can cycle.
    ascent = np.einsum("bi,bi->b", gradient, steps)
    curvature = np.einsum("bi,bi->b", np.einsum("bij,bj->bi", matrix, steps), steps)
    for draw in np.flatnonzero(~((ascent >= 0) & (curvature >= 0))):
        steps[draw] = _careful_step(matrix[draw], gradient[draw], parameters[draw], bounded)
    return steps


def _solve_with_zeros(
    matrix: Floats, gradient: Floats, parameters: Floats, at_zero: Mask
) -> Floats:
    system = np.where(at_zero[:, :, None], np.eye(gradient.shape[1]), matrix)
    target = np.where(at_zero, -parameters, gradient)
    try:
        step = np.linalg.solve(system, target[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.full_like(gradient, np.nan)
    return np.where(at_zero, -parameters, step)


def _careful_step(matrix: Floats, gradient: Floats, parameters: Floats, bounded: Mask) -> Floats:
    """One draw's step, with the matrix made positive definite, by bounded least squares."""
    from scipy.optimize import nnls

    moving = ~(bounded & (parameters == 0) & (gradient <= 0))
    # An increment on which no event bears has no curvature: its slope gives it a scale instead.
    slope_scale = np.divide(
        -gradient, parameters, out=np.zeros_like(gradient), where=bounded & (parameters > 0)
    )
    diagonal = np.maximum(np.abs(np.diag(matrix)), slope_scale)
    matrix = matrix + np.diag(diagonal - np.diag(matrix))
    scale = np.sqrt(diagonal[moving])
    step = np.zeros_like(gradient)
    try:
        values, vectors = np.linalg.eigh(matrix[np.ix_(moving, moving)] / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(np.abs(values), 1e-8))
        design = roots[:, None] * vectors.T
        floor = np.where(bounded, -parameters, 0)[moving] * scale
        target = vectors.T @ (gradient[moving] / scale) / roots - design @ floor
        # A free parameter is the difference of two non-negative ones.
        free = ~bounded[moving]
        rise, _ = nnls(np.hstack([design, -design[:, free]]), target, maxiter=50 * len(scale))
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return np.full_like(gradient, np.nan)
    rise[: len(scale)][free] -= rise[len(scale) :]
    step[moving] = rise[: len(scale)] / scale - np.where(bounded, parameters, 0)[moving]
    return step
