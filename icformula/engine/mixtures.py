"""A log-likelihood whose rows are sums over a grid, with its derivatives by Louis's identity.

A row adds log(sum over g of exp(l_g)). Its score is the posterior mean of the l_g's scores. Its
Hessian is the posterior mean of their Hessians, plus the posterior covariance of their scores.

Each l_g depends on the parameters only through a few *channels*, such as a linear predictor. So the
moments are found for those, and a design matrix carries them to the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icformula.engine.likelihood import Evaluation
from icformula.utils.arrays import Floats, Ints

TILE_CELLS = 2**14  # rows times points of the grid


class Addend(NamedTuple):
    """What some rows add to the log-likelihood."""

    rows: Ints
    value: Floats
    score: Floats  # rows by channels
    curvature: Floats | None  # rows by channels by channels
    design: Floats  # rows by columns
    channel: Ints  # of each column, in rising order
    to_parameters: Floats  # columns by parameters

    def total_curvature(self, weights: Floats) -> Floats:
        """By parameter. `weights` are those of all the likelihood's rows."""
        assert self.curvature is not None
        weighted = self.design * weights[self.rows, None]
        blocks = [
            weighted[:, self.channel == k].T @ (self.design * self.curvature[:, k, self.channel])
            for k in np.unique(self.channel)
        ]
        return self.to_parameters.T @ np.vstack(blocks) @ self.to_parameters


def posterior(logs: Floats) -> tuple[Floats, Floats]:
    """For each row, the log of the sum of exp(logs), and each point's share of that sum."""
    largest = logs.max(axis=1, keepdims=True)
    shares = np.exp(logs - largest)
    total = shares.sum(axis=1, keepdims=True)
    return (largest + np.log(total))[:, 0], shares / total


def moments(shares: Floats, scores: Floats, second: bool) -> tuple[Floats, Floats | None]:
    """The mean and covariance of `scores`, which are rows by channels by points."""
    mean = scores @ shares[:, :, None]
    if not second:
        return mean[:, :, 0], None
    deviations = scores - mean
    return mean[:, :, 0], (deviations * shares[:, None]) @ deviations.transpose(0, 2, 1)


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
            weighted = addend.design * weight[addend.rows, None]
            value += weight[addend.rows] @ addend.value
            gradient += (
                np.einsum("ij,ij->j", weighted, addend.score[:, addend.channel])
                @ addend.to_parameters
            )
            if addend.curvature is not None:
                information -= addend.total_curvature(weight)
        return Evaluation(
            np.array([value]), gradient[:, None], information[..., None] if second else None
        )

    def scores(self, parameters: Floats) -> Floats:
        """Each row's unweighted gradient."""
        scores = np.zeros((len(self.covariates), len(parameters)))
        for addend in self.addends(parameters, second=False):
            scores[addend.rows] += (
                addend.design * addend.score[:, addend.channel] @ addend.to_parameters
            )
        return scores
