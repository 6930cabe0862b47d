"""A log-likelihood whose rows are sums over a grid, with its derivatives by Louis's identity.

A row adds log(sum over g of exp(l_g)). Its score is the posterior mean of the l_g's scores. Its
Hessian is the posterior mean of their Hessians, plus the posterior covariance of their scores.

Each l_g depends on the parameters only through a few *channels*, such as a linear predictor. So the
moments are found for those, and a design matrix carries them to the parameters.

The rows lie on the last axis, so that NumPy's inner loops are long.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from icformula.engine.likelihood import Evaluation
from icformula.utils.arrays import Floats, Ints

_TILE_CELLS = 2**16  # rows times points of the grid
_MOST_TILE_ROWS = 2048


class Addend(NamedTuple):
    """What some rows add to the log-likelihood."""

    rows: Ints
    value: Floats
    score: Floats  # channels by rows
    curvature: Floats | None  # channels by channels by rows; only its upper triangle is read
    design: Floats  # columns by rows
    channel: Ints  # of each column, in rising order
    to_parameters: Floats  # columns by parameters

    @property
    def by_column(self) -> Floats:
        """Each row's score, as columns by rows."""
        return self.design * self.score[self.channel]

    def total_curvature(self, weights: Floats) -> Floats:
        """By parameter. `weights` are those of all the likelihood's rows."""
        assert self.curvature is not None
        weighted, upper = self.design * weights[self.rows], np.zeros((len(self.design),) * 2)
        edges = np.searchsorted(self.channel, np.arange(len(self.score) + 1)).tolist()
        for k, (start, stop) in enumerate(pairwise(edges)):
            later = self.curvature[k, self.channel[start:]]
            later *= self.design[start:]
            upper[start:stop, start:] = np.dot(weighted[start:stop], later.T)
        return self.to_parameters.T @ (np.triu(upper) + np.triu(upper, 1).T) @ self.to_parameters


def tiles(rows: Ints, n_points: int) -> list[Ints]:
    """The rows, in parts that stay in cache."""
    height = int(np.clip(_TILE_CELLS // n_points, 1, _MOST_TILE_ROWS))
    return [rows[start : start + height] for start in range(0, len(rows), height)]


def posterior(logs: Floats) -> tuple[Floats, Floats]:
    """For each row, the log of the sum of exp(logs), and each point's share of that sum."""
    largest = logs.max(axis=0)
    shares = logs - largest
    total = np.exp(shares, out=shares).sum(axis=0)
    shares *= 1 / total
    return largest + np.log(total), shares


def moments(
    shares: Floats, common: Floats, second: bool, own: Sequence[Floats] = ()
) -> tuple[Floats, Floats | None]:
    """The mean of some channels' scores over the points, and the upper half of their covariance.

    The `own` scores come first, and are points by rows like the `shares`. The `common` ones are the
    same in every row, and are channels by points. Their moments are therefore matrix products.
    """
    weighted = [shares * scores for scores in own]
    mean = np.vstack([*(scores.sum(axis=0) for scores in weighted), common @ shares])
    if not second:
        return mean, None
    first, other = np.triu_indices(len(common))
    products = (common[first] * common[other]) @ shares
    of_common = np.split(products, np.flatnonzero(np.diff(first)) + 1)
    covariance = np.zeros((len(mean), *mean.shape))
    for k, of_channel in enumerate(covariance):
        np.multiply(-mean[k], mean[k:], out=of_channel[k:])
        if k < len(own):
            of_channel[k : len(own)] += [np.einsum("gi,gi->i", weighted[k], s) for s in own[k:]]
            of_channel[len(own) :] += common @ weighted[k]
        else:
            of_channel[k:] += of_common[k - len(own)]
    return mean, covariance


@dataclass(frozen=True)
class Mixture:
    """An objective for the solver, for one draw at a time."""

    covariates: Floats
    ridge: Floats  # of each parameter: the penalty is half of it times the parameter squared

    def addends(self, parameters: Floats, second: bool) -> Iterator[Addend]:
        raise NotImplementedError

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        (at,), (weight,) = parameters.T, weights.T
        value, gradient, information = (
            -self.ridge @ at**2 / 2,
            -self.ridge * at,
            np.diag(self.ridge),
        )
        for addend in self.addends(at, second):
            value += weight[addend.rows] @ addend.value
            gradient += addend.by_column @ weight[addend.rows] @ addend.to_parameters
            if addend.curvature is not None:
                information -= addend.total_curvature(weight)
        return Evaluation(
            np.array([value]), gradient[:, None], information[..., None] if second else None
        )

    def scores(self, parameters: Floats) -> Floats:
        """Each row's unweighted gradient."""
        scores = np.zeros((len(self.covariates), len(parameters)))
        for addend in self.addends(parameters, second=False):
            scores[addend.rows] += addend.by_column.T @ addend.to_parameters
        return scores
