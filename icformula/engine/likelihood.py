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
The covariates and the bases are stored by column, so that NumPy's inner loops are long.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from icformula.engine.families import Derivatives, Part
from icformula.engine.layout import Layout, Run
from icformula.utils.arrays import Floats, Ints
from icformula.utils.blocks import BLOCK_ROWS, MANY_ROWS, Result, each, row_blocks

_TILE_CELLS = 2**17  # rows times draws handled at a time
_FEWEST_TILE_ROWS = 64


class Evaluation(NamedTuple):
    value: Floats
    gradient: Floats
    information: Floats | None  # minus the Hessian


class ScoreBlock(NamedTuple):
    rows: slice
    parameters: Ints | slice
    scores: Floats  # those parameters by those rows


class _Tile(NamedTuple):
    """Some rows of a run, at given parameters."""

    part: Part
    rows: slice
    columns: slice  # where the run's stratum has its increments among the parameters
    covariates: Floats
    bases: list[Floats]
    risk: Floats  # exp(x'beta + offset): rows by draws
    increments: Floats  # of the stratum, by draws

    def loads(self) -> list[Floats]:
        loads = [np.dot(basis, self.increments) for basis in self.bases]
        return [np.multiply(load, self.risk, out=load) for load in loads]


class _Sums(NamedTuple):
    """What a tile adds. Its parameters are the coefficients, then its own stratum's increments."""

    value: Floats
    by_terms: Floats
    by_increments: Floats
    hessian: tuple[Floats, Floats, Floats | float] | None  # its blocks, as in `_hessian_blocks`


@dataclass(frozen=True)
class Likelihood:
    layout: Layout
    covariates: Floats  # in the layout's order
    offset: Floats | None

    has_saddles: ClassVar[bool] = False  # as a sum over what was not seen has

    @property
    def transition_of_parameter(self) -> Ints:
        return np.zeros(self.n_parameters, dtype=int)

    @property
    def n_terms(self) -> int:
        return self.covariates.shape[1]

    @property
    def n_parameters(self) -> int:
        return self.n_terms + self.layout.n_strata * sum(basis.size for basis in self.layout.bases)

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        """Evaluate each column of `parameters` under its column of `weights`, in its precision."""
        size, n_draws = parameters.shape
        terms = slice(0, self.n_terms)
        value, gradient = np.zeros(n_draws), np.zeros((size, n_draws))
        information = np.zeros((size, size, n_draws)) if second else None
        at = parameters.astype(weights.dtype, order="C")
        for columns, sums in self._each_tile(partial(self._sums, weights, second), at):
            value += sums.value
            gradient[terms] += sums.by_terms
            gradient[columns] += sums.by_increments
            if information is not None and sums.hessian is not None:
                information[terms, terms] -= sums.hessian[0]
                information[terms, columns] -= sums.hessian[1]
                information[columns, columns] -= sums.hessian[2]
        if information is not None:
            information[terms.stop :, terms] = information[terms, terms.stop :].transpose(1, 0, 2)
        return Evaluation(value, gradient, information)

    def scores(self, parameters: Floats, mapping: Floats | None = None) -> Floats:
        """Each row's unweighted gradient at one parameter vector, times `mapping` if given."""
        mapping = np.eye(self.n_parameters) if mapping is None else mapping

        def of_tile(tile: _Tile) -> Floats:
            by_terms, by_increments = self._row_scores(tile)
            mapped = np.dot(mapping[: self.n_terms].T, by_terms.T)
            mapped += np.dot(mapping[tile.columns].T, by_increments.T)
            return mapped.T

        return self._by_row(of_tile, parameters, mapping.shape[1])

    def score_blocks(self, parameters: Floats) -> list[ScoreBlock]:
        """`scores` without the zeros of the other strata, in the precision of `parameters`."""

        def of_tile(tile: _Tile) -> ScoreBlock:
            places = np.r_[: self.n_terms, tile.columns]
            return ScoreBlock(tile.rows, places, np.vstack([s.T for s in self._row_scores(tile)]))

        return list(self._each_tile(of_tile, parameters[:, None]))

    def predictor_score(self, parameters: Floats, shares: Floats | None = None) -> Floats:
        """Each row's derivative by its linear predictor: its martingale residual.

        With `shares`, one for each parameter, the change acts on each increment in that proportion.
        """

        def of_tile(tile: _Tile) -> Floats:
            loads, derivatives = self._differentiate(tile, second=False)
            if shares is not None:
                loads = tile._replace(increments=(parameters * shares)[tile.columns, None]).loads()
            return _dot(list(derivatives.first), loads)

        return self._by_row(of_tile, parameters)[:, 0]

    def predictor_information(self, parameters: Floats) -> Floats:
        """Minus each row's second derivative by its linear predictor."""

        def of_tile(tile: _Tile) -> Floats:
            loads, derivatives = self._differentiate(tile, second=True)
            information = -_dot(list(derivatives.first), loads)
            for (a, b), second in derivatives.second.items():
                information -= (1 + (a != b)) * second * loads[a] * loads[b]
            return information

        return self._by_row(of_tile, parameters)[:, 0]

    def _sums(self, weights: Floats, second: bool, tile: _Tile) -> tuple[slice, _Sums]:
        weight = weights[tile.rows]
        if tile.part is Part.CENSORED and self.layout.family.r == 0:
            return tile.columns, _linear_sums(tile, weight, second)
        loads, derivatives = self._differentiate(tile, second)
        by_load = [weight * first for first in derivatives.first]
        by_predictor = _dot(by_load, loads)
        by_baseline = [np.multiply(factor, tile.risk, out=factor) for factor in by_load]
        by_increments, *more = map(np.dot, (basis.T for basis in tile.bases), by_baseline)
        return tile.columns, _Sums(
            np.einsum("ij,ij->j", weight, derivatives.value),
            np.dot(tile.covariates.T, by_predictor),
            sum(more, by_increments),
            _hessian_blocks(tile, weight, loads, derivatives, by_baseline, by_predictor)
            if second
            else None,
        )

    def _row_scores(self, tile: _Tile) -> tuple[Floats, Floats]:
        """By the coefficients, and by the stratum's increments."""
        loads, derivatives = self._differentiate(tile, second=False)
        slopes = list(derivatives.first)
        by_increments = _dot([slope * tile.risk for slope in slopes], tile.bases)
        return _dot(slopes, loads) * tile.covariates, by_increments

    def _differentiate(self, tile: _Tile, second: bool) -> tuple[list[Floats], Derivatives]:
        loads = tile.loads()
        return loads, self.layout.family.differentiate(tile.part, loads, second)

    def _by_row(self, of_tile: Callable[[_Tile], Floats], at: Floats, width: int = 1) -> Floats:
        """Add up each row's parts. With delayed entry, a row can be in two runs."""
        totals = np.zeros((len(self.covariates), width), order="F")
        for rows, values in self._each_tile(lambda tile: (tile.rows, of_tile(tile)), at[:, None]):
            totals[rows] += values
        return totals

    def _each_tile(self, work: Callable[[_Tile], Result], parameters: Floats) -> Iterator[Result]:
        # With many rows the tiles are larger, so that threads seldom wait for the GIL.
        cells = _TILE_CELLS * (2 if len(self.covariates) >= MANY_ROWS else 1)
        height = min(max(cells // parameters.shape[1], _FEWEST_TILE_ROWS), BLOCK_ROWS)
        places = [
            (run, rows)
            for run in self.layout.runs
            for rows in row_blocks(run.rows.stop, run.rows.start, height)
        ]
        return each(lambda place: work(self._tile(*place, parameters)), places)

    def _tile(self, run: Run, rows: slice, parameters: Floats) -> _Tile:
        size = self.layout.basis.size
        columns = slice(first := self.n_terms + run.stratum * size, first + size)
        covariates = _compact(self.covariates[rows], parameters.dtype)
        risk = np.dot(covariates, parameters[: self.n_terms])
        if self.offset is not None:
            risk += self.offset[rows, None].astype(risk.dtype)
        np.exp(risk, out=risk)
        in_run = slice(rows.start - run.rows.start, rows.stop - run.rows.start)
        bases = [_compact(basis[in_run], parameters.dtype) for basis in run.bases]
        return _Tile(run.part, rows, columns, covariates, bases, risk, parameters[columns])


def _linear_sums(tile: _Tile, weight: Floats, second: bool) -> _Sums:
    """Under proportional hazards a right-censored row adds just -w u, and most rows are such."""
    (basis,), x = tile.bases, tile.covariates
    weighted_risk = np.multiply(tile.risk, weight, out=tile.risk)
    by_predictor = np.dot(basis, -tile.increments)
    by_predictor *= weighted_risk
    by_increments, hessian = -np.dot(basis.T, weighted_risk), None
    if second:
        hessian = cross_products(x, x, by_predictor), -cross_products(x, basis, weighted_risk), 0.0
    value = np.einsum("ij,ij->j", by_increments, tile.increments)
    return _Sums(value, np.dot(x.T, by_predictor), by_increments, hessian)


def _hessian_blocks(
    tile: _Tile,
    weight: Floats,
    loads: list[Floats],
    derivatives: Derivatives,
    by_baseline: list[Floats],
    by_predictor: Floats,
) -> tuple[Floats, Floats, Floats | float]:
    """What a tile's rows add to three blocks of the Hessian. The fourth follows by symmetry.

    In the notation at the top of this file, each row adds

        beta,  beta:   x x'             times  w (sum_a f_a u_a  +  sum_ab f_ab u_a u_b)
        beta,  alpha:  sum_a  x b_a'    times  w risk (f_a  +  sum_b f_ab u_b)
        alpha, alpha:  sum_ab b_a b_b'  times  w risk^2 f_ab

    The terms with f_a are the factors of the gradient, which arrive in `by_predictor` and
    `by_baseline`. The terms with f_ab are added to them here. For speed, this overwrites those two
    arguments and the second derivatives.
    """
    x = tile.covariates
    of_increments: Floats | float = 0.0
    for (a, b), second_derivative in derivatives.second.items():
        second_derivative *= weight
        # Complete the factors of the first two blocks. f_ab is stored once, and is also f_ba.
        for one, other in [(a, b)] if a == b else [(a, b), (b, a)]:
            cross_term = second_derivative * loads[other]
            by_predictor += cross_term * loads[one]
            cross_term *= tile.risk
            by_baseline[one] += cross_term
        # The third block, whose factor has the risk twice.
        second_derivative *= tile.risk
        second_derivative *= tile.risk
        block = cross_products(tile.bases[a], tile.bases[b], second_derivative)
        of_increments += block if a == b else block + block.transpose(1, 0, 2)
    # The first two blocks, now that their factors are complete.
    mixed, *more = map(partial(cross_products, x), tile.bases, by_baseline)
    return cross_products(x, x, by_predictor), sum(more, mixed), of_increments


def _compact(rows: Floats, dtype: DTypeLike) -> Floats:
    """Some rows of a matrix, copied once here and not again by every product."""
    return rows.astype(dtype, order="F", copy=False)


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
        return np.dot((left * weights).T, right)[:, :, None]
    if n_draws <= n_right:
        return np.stack([np.dot((left * w[:, None]).T, right) for w in weights.T], axis=-1)
    pairs = (left.T[:, None] * right.T).reshape(n_left * n_right, n_rows)
    return np.dot(pairs, weights).reshape(n_left, n_right, n_draws)
