"""The weighted log-likelihood and its derivatives, for many sets of weights at once.

This is l_n^w of section 3 of the paper. The parameters are the coefficients beta (the paper's beta
and gamma together), followed by each stratum's baseline increments alpha. A row with the weight w
adds w f(u_0) or w f(u_0, u_1), where f is one of the parts in families.py. Each u_a is a *load*,

    u_a = (b_a'alpha) risk,    risk = exp(x'beta + offset).

The vector b_a is the basis at the row's left end or entry, its rise over the row's interval, or its
slope at an exact time. Write f_a and f_ab for the first and second derivatives of f by the loads.
Since du_a/dbeta = u_a x and du_a/dalpha = risk b_a, the gradient is a sum over rows:

    dl/dbeta  = sum of  x          times  w sum_a f_a u_a    (`by_predictor`)
    dl/dalpha = sum of  sum_a b_a  times  w f_a risk         (`by_baseline[a]`)

Parameters and weights have one column per draw, so that sums over rows are matrix products.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from icformula.arrays import Floats
from icformula.engine.families import Derivatives
from icformula.engine.layout import Layout, Run

_TILE_CELLS = 2**15  # rows times draws handled at a time: small enough to stay in cache
_TILE_ROWS = (64, 4096)
_MANY_ROWS = 2**15  # from here tiles are larger, so that threads seldom wait for the GIL


class Evaluation(NamedTuple):
    value: Floats
    gradient: Floats
    information: Floats | None  # minus the Hessian


class _Tile(NamedTuple):
    """Some rows of a run, with what the chain rule needs. Arrays are rows by draws."""

    rows: slice
    columns: slice  # where the run's stratum has its increments among the parameters
    bases: list[Floats]
    risk: Floats  # exp(x'beta + offset)
    loads: list[Floats]
    derivatives: Derivatives


@dataclass(frozen=True)
class Likelihood:
    layout: Layout
    covariates: Floats  # in the layout's order
    offset: Floats | None

    @property
    def n_terms(self) -> int:
        return self.covariates.shape[1]

    @property
    def n_parameters(self) -> int:
        return self.n_terms + self.layout.n_strata * sum(basis.size for basis in self.layout.bases)

    def astype(self, dtype: DTypeLike) -> Likelihood:
        offset = None if self.offset is None else self.offset.astype(dtype)
        covariates = self.covariates.astype(dtype)
        return replace(self, layout=self.layout.astype(dtype), covariates=covariates, offset=offset)

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        """Evaluate each column of `parameters` under its column of `weights`."""
        size, n_draws = parameters.shape
        terms = slice(0, self.n_terms)
        value, gradient = np.zeros(n_draws), np.zeros((size, n_draws))
        hessian = np.zeros((size, size, n_draws)) if second else None
        for tile in self._tiles(parameters, second):
            weight, covariates = weights[tile.rows], self.covariates[tile.rows]
            value += np.einsum("ij,ij->j", weight, tile.derivatives.value)
            by_load = [weight * first for first in tile.derivatives.first]
            by_predictor = _dot(by_load, tile.loads)
            by_baseline = [np.multiply(factor, tile.risk, out=factor) for factor in by_load]
            gradient[terms] += covariates.T @ by_predictor
            for basis, factor in zip(tile.bases, by_baseline, strict=True):
                gradient[tile.columns] += basis.T @ factor
            if hessian is not None:
                _add_hessian(hessian, tile, weight, covariates, by_baseline, by_predictor)
        if hessian is None:
            return Evaluation(value, gradient, None)
        hessian[terms.stop :, terms] = hessian[terms, terms.stop :].transpose(1, 0, 2)
        return Evaluation(value, gradient, np.negative(hessian, out=hessian))

    def scores(self, parameters: Floats, mapping: Floats | None = None) -> Floats:
        """Each row's unweighted gradient at one parameter vector, times `mapping` if given."""
        mapping = np.eye(self.n_parameters) if mapping is None else mapping
        scores = np.zeros((len(self.covariates), mapping.shape[1]), self.covariates.dtype)
        for tile in self._tiles(parameters[:, None], second=False):
            slopes = list(tile.derivatives.first)
            part = (_dot(slopes, tile.loads) * self.covariates[tile.rows]) @ mapping[: self.n_terms]
            for slope, basis in zip(slopes, tile.bases, strict=True):
                part += (slope * tile.risk * basis) @ mapping[tile.columns]
            scores[tile.rows] += part
        return scores

    def predictor_score(self, parameters: Floats, shares: Floats | None = None) -> Floats:
        """Each row's derivative by its linear predictor: its martingale residual.

        With `shares`, one for each parameter, the change acts on each increment in that proportion.
        """
        score = np.zeros((len(self.covariates), 1))
        for tile in self._tiles(parameters[:, None], second=False):
            loads = tile.loads
            if shares is not None:
                scaled = (parameters * shares)[tile.columns, None]
                loads = [basis @ scaled * tile.risk for basis in tile.bases]
            score[tile.rows] += _dot(list(tile.derivatives.first), loads)
        return score[:, 0]

    def predictor_information(self, parameters: Floats) -> Floats:
        """Minus each row's second derivative by its linear predictor."""
        information = np.zeros((len(self.covariates), 1))
        for tile in self._tiles(parameters[:, None], second=True):
            information[tile.rows] -= _dot(list(tile.derivatives.first), tile.loads)
            for (a, b), second in tile.derivatives.second.items():
                information[tile.rows] -= (1 + (a != b)) * second * tile.loads[a] * tile.loads[b]
        return information[:, 0]

    def _tiles(self, parameters: Floats, second: bool) -> Iterator[_Tile]:
        columnwise = np.ascontiguousarray(parameters, dtype=self.covariates.dtype)
        cells = _TILE_CELLS * (4 if len(self.covariates) >= _MANY_ROWS else 1)
        height = min(max(cells // parameters.shape[1], _TILE_ROWS[0]), _TILE_ROWS[1])
        for run in self.layout.runs:
            for start in range(run.rows.start, run.rows.stop, height):
                rows = slice(start, min(start + height, run.rows.stop))
                yield self._tile(run, rows, columnwise, second)

    def _tile(self, run: Run, rows: slice, columnwise: Floats, second: bool) -> _Tile:
        size = self.layout.basis.size
        first = self.n_terms + run.stratum * size
        columns = slice(first, first + size)
        risk = np.dot(self.covariates[rows], columnwise[: self.n_terms])
        if self.offset is not None:
            risk += self.offset[rows, None]
        np.exp(risk, out=risk)
        bases = [b[rows.start - run.rows.start : rows.stop - run.rows.start] for b in run.bases]
        loads = [np.dot(basis, columnwise[columns]) for basis in bases]
        for load in loads:
            load *= risk
        derivatives = self.layout.family.differentiate(run.part, loads, second)
        return _Tile(rows, columns, bases, risk, loads, derivatives)


def _add_hessian(
    hessian: Floats,
    tile: _Tile,
    weight: Floats,
    covariates: Floats,
    by_baseline: list[Floats],
    by_predictor: Floats,
) -> None:
    """Add a tile's rows to three blocks of the Hessian. The caller fills the fourth by symmetry.

    In the notation at the top of this file, each row adds

        beta,  beta:   x x'             times  w (sum_a f_a u_a  +  sum_ab f_ab u_a u_b)
        beta,  alpha:  sum_a  x b_a'    times  w risk (f_a  +  sum_b f_ab u_b)
        alpha, alpha:  sum_ab b_a b_b'  times  w risk^2 f_ab

    The terms with f_a are the factors of the gradient, which arrive in `by_predictor` and
    `by_baseline`. The terms with f_ab are added to them here. For speed, this overwrites those two
    arguments and the tile's second derivatives.
    """
    terms, increments = slice(0, covariates.shape[1]), tile.columns
    for (a, b), second_derivative in tile.derivatives.second.items():
        second_derivative *= weight
        # Complete the factors of the first two blocks. f_ab is stored once, and is also f_ba.
        for one, other in [(a, b)] if a == b else [(a, b), (b, a)]:
            cross_term = second_derivative * tile.loads[other]
            by_predictor += cross_term * tile.loads[one]
            cross_term *= tile.risk
            by_baseline[one] += cross_term
        # The third block, whose factor has the risk twice.
        second_derivative *= tile.risk
        second_derivative *= tile.risk
        block = cross_products(tile.bases[a], tile.bases[b], second_derivative)
        hessian[increments, increments] += block if a == b else block + block.transpose(1, 0, 2)
    # The first two blocks, now that their factors are complete.
    hessian[terms, terms] += cross_products(covariates, covariates, by_predictor)
    for basis, factor in zip(tile.bases, by_baseline, strict=True):
        hessian[terms, increments] += cross_products(covariates, basis, factor)


def _dot(slopes: list[Floats], loads: list[Floats]) -> Floats:
    """The sum over a of slopes[a] * loads[a], for each row and draw."""
    total = slopes[0] * loads[0]
    for slope, load in zip(slopes[1:], loads[1:], strict=True):
        total += slope * load
    return total


def cross_products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """left' diag(w) right for each column w of `weights`, stacked on the last axis."""
    (n_rows, n_left), n_right, n_draws = left.shape, right.shape[1], weights.shape[1]
    if n_draws == 1:
        return ((left * weights).T @ right)[:, :, None]
    if n_draws <= n_right:
        return np.stack([(left * w[:, None]).T @ right for w in weights.T], axis=-1)
    pairs = (left[:, :, None] * right[:, None, :]).reshape(n_rows, n_left * n_right)
    return (pairs.T @ weights).reshape(n_left, n_right, n_draws)
