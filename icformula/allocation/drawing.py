"""The random steps: drawing the sample, and laying it out on plates."""

from __future__ import annotations

import numpy as np

from icformula.utils.arrays import Floats, Ints, Mask


def draw_exactly(chances: Floats, rng: np.random.Generator) -> Mask:
    """Systematic sampling in a random order. The chances add up to the number that is drawn.

    The subjects lie end to end, each as long as their chance. Points that are 1 apart, from a
    random start, then hit each subject with exactly that chance.
    """
    drawn = chances >= 1 - 1e-12
    order = rng.permutation(len(chances))
    order = order[((chances > 0) & ~drawn)[order]]
    if size := round(chances[order].sum()):
        ends = np.cumsum(chances[order])
        points = (rng.random() + np.arange(size)) * ends[-1] / size
        drawn[order[np.searchsorted(ends, points)]] = True
    return drawn


def lay_out_plates(is_case: Mask, plate_size: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Each subject's plate and position, from 1. Cases are dealt like cards, and then the rest."""
    n_plates, dealt = -(-len(is_case) // plate_size), np.arange(len(is_case))
    plate, position = np.empty((2, len(is_case)), dtype=int)
    plate[np.lexsort((rng.random(len(is_case)), ~is_case))] = dealt % n_plates
    by_plate = np.lexsort((rng.random(len(is_case)), plate))
    position[by_plate] = dealt - np.searchsorted(plate[by_plate], plate[by_plate])
    return plate + 1, position + 1
