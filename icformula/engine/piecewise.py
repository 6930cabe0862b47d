"""The likelihood of covariates that change with time.

Each row's time is cut into pieces k, with constant covariates x_k. A load is then a sum,

    u_a = sum over k of  u_ak,    u_ak = (b_ak'alpha) risk_k,    risk_k = exp(x_k'beta + offset_k),

where b_ak is the part of the basis vector b_a of likelihood.py that falls in piece k. So the
probability of an interval integrates over any changes inside it. The gradient of a load is

    g_a = sum over k of  (u_ak x_k, risk_k b_ak).

A row adds w sum_a f_a g_a to the gradient, and w (sum_a f_a g_a' + sum_ab f_ab g_a g_b') to the
Hessian, where g_a' is the derivative of g_a. The terms with f_a are sums over pieces, and have the
same form as without them. Only those with f_ab need each row's g_a. Under proportional hazards,
they exist for the events alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from icformula.engine.families import Derivatives
from icformula.engine.layout import Layout, Run
from icformula.engine.likelihood import Evaluation, Likelihood, ScoreBlock, cross_products
from icformula.utils.arrays import Floats, Ints

_TILE_CELLS = 2**16  # pieces times draws
_TILE_PIECES = (128, 16384)


class _Tile(NamedTuple):
    """Some rows of a run, with their pieces. The last axis is that of the draws."""

    rows: slice
    pieces: slice
    owner: Ints  # of each piece, counted within the tile
    summing: sparse.csr_array  # rows by pieces
    columns: slice  # of the stratum's increments
    covariates: Floats
    bases: list[Floats]
    risk: Floats
    parts: list[Floats]  # the u_ak
    loads: list[Floats]  # the u_a
    derivatives: Derivatives

    def load_gradient(self, a: int) -> Floats:
        """g_a: rows by the coefficients and this stratum's increments, by draws."""
        factors = [(self.covariates, self.parts[a]), (self.bases[a], self.risk)]
        by_piece = np.concatenate(
            [features[:, :, None] * by[:, None] for features, by in factors], axis=1
        )
        by_row = self.summing @ by_piece.reshape(len(by_piece), -1)
        return by_row.reshape(-1, *by_piece.shape[1:])

    def slopes(self, weight: Floats) -> list[Floats]:
        """w f_a, for each piece."""
        return [(weight * first)[self.owner] for first in self.derivatives.first]


class PiecewiseLikelihood(Likelihood):
    """The covariates, the offset and the derivatives by the predictor are given by piece."""

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        size, n_draws = parameters.shape
        terms = slice(0, self.n_terms)
        value, gradient = np.zeros(n_draws), np.zeros((size, n_draws))
        hessian = np.zeros((size, size, n_draws)) if second else None
        for tile in self._piece_tiles(parameters.astype(weights.dtype, order="C"), second):
            weight, x = weights[tile.rows], tile.covariates
            value += np.einsum("ij,ij->j", weight, tile.derivatives.value)
            slopes = tile.slopes(weight)
            by_predictor = sum(
                map(np.multiply, slopes[1:], tile.parts[1:]), slopes[0] * tile.parts[0]
            )
            gradient[terms] += x.T @ by_predictor
            for basis, slope in zip(tile.bases, slopes, strict=True):
                slope *= tile.risk
                gradient[tile.columns] += basis.T @ slope
                if hessian is not None:
                    hessian[terms, tile.columns] += cross_products(x, basis, slope)
            if hessian is not None:
                hessian[terms, terms] += cross_products(x, x, by_predictor)
                self._add_products_of_loads(hessian, tile, weight)
        if hessian is None:
            return Evaluation(value, gradient, None)
        hessian[terms.stop :, terms] = hessian[terms, terms.stop :].transpose(1, 0, 2)
        return Evaluation(value, gradient, np.negative(hessian, out=hessian))

    def _add_products_of_loads(self, hessian: Floats, tile: _Tile, weight: Floats) -> None:
        """Add the sum over rows of w f_ab g_a g_b'."""
        second, places = tile.derivatives.second, np.r_[: self.n_terms, tile.columns]
        gradients = {
            a: tile.load_gradient(a).T.copy() for a in {a for pair in second for a in pair}
        }
        for (a, b), curvature in second.items():
            weighted = gradients[a] * (weight * curvature).T[:, None, :]
            block = (weighted @ gradients[b].transpose(0, 2, 1)).transpose(1, 2, 0)
            hessian[np.ix_(places, places)] += block if a == b else block + block.transpose(1, 0, 2)

    def scores(self, parameters: Floats, mapping: Floats | None = None) -> Floats:
        mapping = np.eye(self.n_parameters) if mapping is None else mapping
        scores = np.zeros((len(self.layout.rows), mapping.shape[1]))
        for tile in self._piece_tiles(parameters[:, None], second=False):
            of_tile_parameters = mapping[np.r_[: self.n_terms, tile.columns]]
            for a, first in enumerate(tile.derivatives.first):
                scores[tile.rows] += first * tile.load_gradient(a)[:, :, 0] @ of_tile_parameters
        return scores

    def score_blocks(self, parameters: Floats) -> list[ScoreBlock]:
        scores = self.scores(parameters).T.astype(parameters.dtype)
        return [ScoreBlock(slice(None), slice(None), scores)]

    def predictor_score(self, parameters: Floats, shares: Floats | None = None) -> Floats:
        scaled = parameters if shares is None else parameters * shares
        score = np.zeros((len(self.covariates), 1))
        for tile in self._piece_tiles(parameters[:, None], second=False):
            for slope, basis in zip(
                tile.slopes(np.ones_like(tile.loads[0])), tile.bases, strict=True
            ):
                score[tile.pieces] += slope * tile.risk * (basis @ scaled[tile.columns, None])
        return score[:, 0]

    def predictor_information(self, parameters: Floats) -> Floats:
        """Each piece's part of its row's information, in proportion to its part of the loads."""
        information = np.zeros((len(self.covariates), 1))
        for tile in self._piece_tiles(parameters[:, None], second=True):
            factors = [np.ones_like(tile.loads[0]) * first for first in tile.derivatives.first]
            for (a, b), curvature in tile.derivatives.second.items():
                for one, other in {(a, b), (b, a)}:
                    factors[one] += curvature * tile.loads[other]
            for factor, part in zip(factors, tile.parts, strict=True):
                information[tile.pieces] -= factor[tile.owner] * part
        return information[:, 0]

    def _piece_tiles(self, parameters: Floats, second: bool) -> Iterator[_Tile]:
        n_pieces = int(np.clip(_TILE_CELLS // parameters.shape[1], *_TILE_PIECES))
        height = max(n_pieces * len(self.layout.rows) // len(self.covariates), 1)
        for run in self.layout.runs:
            for start in range(run.rows.start, run.rows.stop, height):
                rows = slice(start, min(start + height, run.rows.stop))
                yield self._piece_tile(run, rows, parameters, second)

    def _piece_tile(self, run: Run, rows: slice, parameters: Floats, second: bool) -> _Tile:
        layout, size = self.layout, self.layout.basis.size
        assert layout.pieces is not None
        pieces, skipped = layout.pieces_of(rows), layout.pieces_of(run.rows).start
        columns = slice(first := self.n_terms + run.stratum * size, first + size)
        covariates = self.covariates[pieces].astype(parameters.dtype, order="F")
        risk = np.dot(covariates, parameters[: self.n_terms])
        if self.offset is not None:
            risk += self.offset[pieces, None].astype(risk.dtype)
        np.exp(risk, out=risk)
        in_run = slice(pieces.start - skipped, pieces.stop - skipped)
        bases = [basis[in_run].astype(parameters.dtype, order="F") for basis in run.bases]
        parts = [np.dot(basis, parameters[columns]) * risk for basis in bases]
        edges = layout.pieces.first[rows.start : rows.stop + 1] - pieces.start
        summing = sparse.csr_array((np.ones(len(risk), risk.dtype), np.arange(len(risk)), edges))
        loads = [summing @ part for part in parts]
        owner = layout.pieces.owner[pieces] - rows.start
        derivatives = layout.family.differentiate(run.part, loads, second)
        return _Tile(
            rows,
            pieces,
            owner,
            summing,
            columns,
            covariates,
            bases,
            risk,
            parts,
            loads,
            derivatives,
        )


def make_likelihood(layout: Layout, covariates: Floats, offset: Floats | None) -> Likelihood:
    return (Likelihood if layout.pieces is None else PiecewiseLikelihood)(
        layout, covariates, offset
    )
