"""Covariates on a scale that suits the solver, whatever the units that they came in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import fill

_COLLINEAR = 1e-11  # share of a column's variance that the columns before it leave unexplained
_CONSTANT = 1e-13  # spread, relative to size


@dataclass(frozen=True)
class Scaling:
    """Standardised covariates are (x - center) @ matrix, so that beta = matrix @ standardised."""

    center: Floats
    matrix: Floats
    spread: Floats
    offset_center: float

    def apply(self, covariates: Floats, rows: Ints | None = None) -> Floats:
        """Standardise all the rows, or the given ones. The result is stored by column."""

        def of_block(block: slice) -> Floats:
            taken = covariates[block] if rows is None else covariates.take(rows[block], axis=0)
            return np.dot(self.matrix.T, np.subtract(taken.T, self.center[:, None], order="C")).T

        n_rows = len(covariates if rows is None else rows)
        return fill(np.empty((n_rows, self.matrix.shape[1]), order="F"), of_block)


def learn_scaling(
    covariates: Floats, offset: Floats | None, is_event: Mask, counts: Floats | None
) -> Scaling:
    """Whiten the covariates, and centre them on the cases.

    With that centre, the coefficients are nearly uncorrelated with the baseline's level. `counts`
    are those of the cases.
    """
    standardised, spread = _standardise(covariates, np.zeros(len(covariates), dtype=int))
    root = np.linalg.cholesky(standardised.T @ standardised / len(covariates))
    return Scaling(
        center=_mean(covariates.compress(is_event, axis=0), counts),
        matrix=np.linalg.inv(root).T / spread[:, None],
        spread=spread,
        offset_center=0.0 if offset is None else float(_mean(offset[is_event], counts)),
    )


def side_by_side(scalings: Sequence[Scaling]) -> Scaling:
    """Of several transitions, each with its own columns."""
    return Scaling(
        np.concatenate([scaling.center for scaling in scalings]),
        block_diag(*(scaling.matrix for scaling in scalings)),
        np.concatenate([scaling.spread for scaling in scalings]),
        scalings[0].offset_center,
    )


def _mean(values: Floats, counts: Floats | None) -> Floats:
    counts = np.ones(len(values)) if counts is None else counts
    return counts / counts.sum() @ values


def group_means(
    values: Floats, group: Ints, weights: Floats | None = None, n_groups: int = 0
) -> Floats:
    """Groups by columns. A group with no weight has means of 0."""
    weights = np.ones(len(group)) if weights is None else weights
    totals = np.maximum(np.bincount(group, weights, n_groups), 1e-300)
    if len(totals) == 1:
        return (weights @ values / totals)[None]
    means = [np.bincount(group, weights * column, n_groups) / totals for column in values.T]
    return np.reshape(means, (values.shape[1], len(totals))).T


def redundant_columns(covariates: Floats, stratum: Ints) -> dict[int, list[int]]:
    """Map each column that the strata and earlier columns determine to those earlier columns."""
    standardised, _ = _standardise(covariates, stratum)
    gram = standardised.T @ standardised / len(covariates)
    residual, kept, redundant = gram.copy(), [], {}
    for column in range(len(gram)):
        pivot = residual[column, column]
        if pivot > _COLLINEAR:
            residual -= np.outer(residual[column], residual[column] / pivot)
            kept.append(column)
            continue
        slopes = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, column])
        redundant[column] = [k for k, slope in zip(kept, slopes, strict=True) if abs(slope) > 1e-4]
    return redundant


def _standardise(covariates: Floats, stratum: Ints) -> tuple[Floats, Floats]:
    """Columns with unit variance overall, then centred within strata. Constants become 0."""
    centred = np.array(covariates, order="F")
    size = np.maximum(centred.max(axis=0), -centred.min(axis=0))
    size[size == 0] = 1
    centred /= size
    centred -= centred.mean(axis=0)
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    centred /= np.where(spread > _CONSTANT, spread, np.inf)
    if stratum.any():
        centred -= group_means(centred, stratum)[stratum]
    return centred, spread * size
