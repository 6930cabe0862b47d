"""Working covariates without extreme values.

The update compares a working model's fits to the sample and to the cohort. One extreme subject can
move either fit far from the other, by much more than the standard errors allow for. Any function of
the cheap variables is a valid working covariate. So extreme values can be changed, as long as the
sample and the cohort are treated alike. The target's covariates are never changed.

A column is *wild* if it has a value over 6 robust standard deviations from its median. To *tame* it
is to replace it by its normal scores. `counts` belong to the rows of the matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from icformula.cohort.slips import Slip, far_offsets
from icformula.engine.covariates import Covariates
from icformula.formula.encoding import ModelMatrix
from icformula.utils.arrays import Floats
from icformula.utils.blocks import each
from icformula.utils.counts import counts_of, repeated

_WILD = 6.0  # robust standard deviations


def without_slips(model: ModelMatrix, slips: Sequence[Slip], counts: Floats | None) -> Covariates:
    """A slip says nothing about its subject, so it becomes the column's median."""
    covariates = model.covariates
    for slip in slips:
        if (cells := slip.cells(model)).any():
            clean, offset = ~slip.rows[covariates.piece_rows], covariates.offset
            others = repeated(np.flatnonzero(clean), counts_of(counts, clean))
            usual = np.median(covariates.matrix[others], axis=0)
            if offset is not None:
                offset = np.where(cells[:, -1], np.median(offset[others]), offset)
            matrix = np.where(cells[:, :-1], usual, covariates.matrix)
            covariates = replace(covariates, matrix=matrix, offset=offset)
    return covariates


def wild_columns(covariates: Covariates, counts: Floats | None) -> list[int]:
    limits = each(lambda column: _limits(repeated(column, counts)), list(covariates.matrix.T))
    return [k for k, own in enumerate(limits) if own is not None]


def as_normal_scores(
    covariates: Covariates, columns: Iterable[int], counts: Floats | None
) -> Covariates:
    """Replace each value by the normal quantile of its rank. Ties share their middle rank.

    That pulls in outliers and heavy tails and undoes skew, but hardly changes a normal column.
    """
    matrix = covariates.matrix.copy()
    for k in columns:
        position = np.unique(matrix[:, k], return_inverse=True)[1]
        tied = np.bincount(position, counts)
        matrix[:, k] = ndtri((np.cumsum(tied) - tied / 2) / tied.sum())[position]
    return replace(covariates, matrix=matrix)


def with_tame_offset(covariates: Covariates, counts: Floats | None) -> Covariates:
    """An offset has no coefficient to absorb a change of scale, so it cannot be ranked."""
    if covariates.offset is None:
        return covariates
    middle = np.median(repeated(covariates.offset, counts))
    offset = np.where(far_offsets(covariates.offset, counts), middle, covariates.offset)
    limits = _limits(repeated(offset, counts))
    return replace(covariates, offset=offset if limits is None else np.clip(offset, *limits))


def _limits(column: Floats) -> Floats | None:
    """The values beyond which a column is wild, or None if it stays within them.

    Each side has its own robust SD, from the values on that side of the median. So a 0/1 column is
    never wild, and one that is mostly zero is judged by its other values.
    """
    lower, upper = np.split(np.partition(column, len(column) // 2), [len(column) // 2])
    median = upper[0]
    sides = lower[lower < median], upper[upper > median]
    quartiles = np.array([_middle(own) if len(own) else median for own in sides])
    limits = median + _WILD * (quartiles - median) / ndtri(0.75)
    return None if limits[0] <= lower.min(initial=median) and upper.max() <= limits[1] else limits


def _middle(values: Floats) -> float:
    return np.partition(values, len(values) // 2)[len(values) // 2]
