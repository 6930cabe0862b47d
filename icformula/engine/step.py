"""Newton steps that keep the baseline increments non-negative. Draws are on the last axis."""

from __future__ import annotations

import numpy as np

from icformula.utils.arrays import Floats, Mask

_MAX_EXCHANGES = 8
_TINY = 1e-100


def bounded_step(
    information: Floats, gradient: Floats, parameters: Floats, n_free: int, ridge: float
) -> Floats:
    """Maximise each draw's quadratic model, keeping all but the first `n_free` parameters >= 0.

    The model is g's - s'Hs / 2 for a step s. This guesses which increments end at zero, and solves
    for the rest. A guess is wrong if a free increment turns negative, or if the model still rises
    along one that is held at zero, where g > Hs. Wrong guesses are reversed, and it solves again.
    `ridge`, a share of the diagonal, steadies directions that the data do not identify.
    """
    size, n_draws = gradient.shape
    matrix = np.empty((size, size, n_draws))
    matrix[...] = information
    diagonal = matrix.reshape(size * size, n_draws)[:: size + 1]
    diagonal += ridge * np.abs(diagonal) + _TINY
    bounded = np.arange(size)[:, None] >= n_free
    at_zero = bounded & (parameters * np.abs(diagonal) + gradient <= 0)

    steps, usable = np.empty_like(gradient), np.zeros(n_draws, dtype=bool)
    unsettled = np.arange(n_draws)
    system, slope, position = matrix, gradient, parameters
    for _ in range(_MAX_EXCHANGES):
        step = _solve_with_zeros(system, slope, position, at_zero)
        curvature_term = np.einsum("ijb,jb->ib", system, step)
        wrong = np.where(at_zero, slope > curvature_term, bounded & (position + step < 0))
        retry = wrong.any(axis=0)
        uphill = ((slope * step).sum(axis=0) >= 0) & ((curvature_term * step).sum(axis=0) >= 0)
        if len(unsettled) == n_draws and uphill.all() and not retry.any():
            return step
        steps[:, unsettled], usable[unsettled] = step, uphill & ~retry
        if not retry.any():
            break
        unsettled, at_zero = unsettled[retry], (at_zero ^ wrong).compress(retry, axis=-1)
        system, slope, position = (a.compress(retry, axis=-1) for a in (system, slope, position))

    # Away from the maximum the likelihood need not be concave, and the exchanges can cycle.
    for draw in np.flatnonzero(~usable):
        quadratic = matrix[..., draw], gradient[:, draw], parameters[:, draw]
        steps[:, draw] = _careful_step(*quadratic, bounded[:, 0])
    return steps


def _solve_with_zeros(
    matrix: Floats, gradient: Floats, parameters: Floats, at_zero: Mask
) -> Floats:
    size, n_draws = gradient.shape
    system, target = matrix * ~at_zero[:, None, :], np.where(at_zero, -parameters, gradient)
    system.reshape(size * size, n_draws)[:: size + 1] += at_zero
    if size > 24 or n_draws < 12 * size:
        try:
            step = np.linalg.solve(system.transpose(2, 0, 1), target.T[:, :, None])[:, :, 0].T
        except np.linalg.LinAlgError:
            return np.full_like(gradient, np.nan)
        return np.where(at_zero, -parameters, step)
    # For many small systems, eliminating across draws beats a LAPACK call for each. Positive
    # definite matrices need no pivoting, and the caller checks the result.
    for k in range(size - 1):
        ratios = system[k + 1 :, k] / system[k, k]
        system[k + 1 :, k + 1 :] -= ratios[:, None] * system[k, k + 1 :]
        target[k + 1 :] -= ratios * target[k]
    for k in reversed(range(size)):
        target[k] /= system[k, k]
        target[:k] -= system[:k, k] * target[k]
    return target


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
