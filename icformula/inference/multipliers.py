"""The random multipliers of the weighted bootstrap, in single precision."""

from __future__ import annotations

import numpy as np

from icformula.design.sampling import Sampling
from icformula.utils.arrays import Floats
from icformula.utils.blocks import row_blocks

_TILE_CELLS = 2**16  # multipliers that are transformed at a time: few enough to stay in cache


def multipliers_of(sampling: Sampling, seed: int, draws: range) -> Floats:
    if sampling.cluster is not None:
        return multipliers(seed, int(sampling.cluster.max()) + 1, draws)[sampling.cluster]
    if sampling.counts is None:
        return multipliers(seed, sampling.n_subjects, draws)
    return mean_multipliers(seed, sampling.counts, draws)


def multipliers(seed: int, n_subjects: int, draws: range) -> Floats:
    """Subjects by draws. A draw's multipliers depend only on the seed and the draw's number."""
    words = (n_subjects + 1) // 2
    bits = np.random.PCG64(seed).advance(draws.start * words).random_raw((len(draws), words))
    values = np.empty((n_subjects, len(draws)), np.float32)
    for subjects in row_blocks(n_subjects, height=_TILE_CELLS // len(draws) + 1):
        # Minus the log of a uniform: twice as fast as NumPy's own Exp(1). The uniform stops short
        # of 1, since a multiplier of zero could empty a sampling cell.
        tile = values[subjects]
        tile[...] = bits.view(np.uint32)[:, subjects].T
        tile += 0.5
        tile *= (1 - 2.0**-23) * 2.0**-32
        np.negative(np.log(tile, out=tile), out=tile)
    return values


def mean_multipliers(seed: int, counts: Floats, draws: range) -> Floats:
    """For entries that each stand for several subjects. A sum of f multipliers is Gamma(f)."""
    sums = [np.random.default_rng([seed, draw]).standard_gamma(counts) for draw in draws]
    return np.maximum(np.column_stack(sums) / counts[:, None], 1e-9).astype(np.float32)
