"""The likelihood of several transitions: a sum over the paths that a subject may have taken.

Transition k has its own coefficients beta_k and increments alpha_k, and the relative risk
r = exp(x'beta_k). With the exposure b and the hazard c of paths.py, it gives a path the factor

    phi = h exp(-e),    e = r b'alpha_k,    h = r c'alpha_k if the path makes it, and else 1.

A subject's likelihood f is the sum over paths of the product of these factors. With m = 1 if the
path makes the transition and else 0, the path's score S has the parts

    by beta_k:  x (m - e),        by alpha_k:  u - r b,    u = m r c / h.

The subject's score g is the posterior mean of S. By Louis's identity, the Hessian is the posterior
mean of S S' and of the path's own Hessian, less g g'. That own Hessian has the blocks

    beta_k, beta_k:  -e x x',     beta_k, alpha_k:  -r x b',     alpha_k, alpha_k:  -u u'.

A hazard can be 0 on some paths. They then have no probability, but u is infinite, and they count.

Within this file the draws lie on the first axis, and the rows on the last.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from icformula.engine.likelihood import Evaluation, Likelihood, ScoreBlock
from icformula.engine.paths import Leg, PathLayout, PathRun
from icformula.utils.arrays import Floats, Ints

_TILE_CELLS = 2**15  # paths times draws


class _Transition(NamedTuple):
    """What all the rows of one stratum share."""

    x: Floats  # terms by the layout's rows
    terms: slice  # where its coefficients are, among the stratum's parameters
    increments: slice


class _Factor(NamedTuple):
    """One transition in a tile. Arrays of loads are draws by paths by rows."""

    leg: Leg
    pieces: slice
    terms: slice
    increments: slice
    x: Floats  # terms by rows
    alpha: Floats  # draws by 1 by increments
    risk: Floats
    exposure: Floats
    hazard: Floats | None

    @property
    def by_predictor(self) -> Floats:
        """The derivative of log(phi) by the linear predictor."""
        return -self.exposure if self.leg.makes is None else self.leg.makes - self.exposure


class _Tile(NamedTuple):
    rows: slice
    draws: slice
    parameters: Ints  # where the stratum's are, among all of them
    factors: list[_Factor]
    value: Floats  # log f
    surviving: Floats  # exp(-sum of e) / f
    posterior: Floats  # of each path


@dataclass(frozen=True)
class MultistateLikelihood(Likelihood):
    """The covariates have a row for each piece, and are 0 in the other transitions' columns."""

    layout: PathLayout
    transition: Ints  # of each column

    has_saddles: ClassVar[bool] = True

    @classmethod
    def of(
        cls, layout: PathLayout, covariates: Floats, offset: Floats | None, transition: Ints
    ) -> MultistateLikelihood:
        """From a row for each of the layout's. The offset belongs to the first transition."""
        n_rows = len(covariates)
        by_piece = np.zeros((n_rows * len(layout.bases), len(transition)), order="F")
        for column, k in enumerate(transition):
            by_piece[k * n_rows : (k + 1) * n_rows, column] = covariates[:, column]
        if offset is not None:
            offset = np.pad(offset, (0, len(offset) * len(layout.others)))
        return cls(layout, by_piece, offset, transition)

    @property
    def transition_of_parameter(self) -> Ints:
        return np.append(self.transition, self.layout.baseline_of_increment // self.layout.n_strata)

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        size, n_draws = parameters.shape
        value, gradient = np.zeros(n_draws), np.zeros((n_draws, size))
        hessian = np.zeros((n_draws, size, size)) if second else None
        for tile in self._path_tiles(parameters.astype(weights.dtype)):
            weight = np.ascontiguousarray(weights[tile.rows, tile.draws].T)
            value[tile.draws] += np.einsum("di,di->d", weight, tile.value)
            scores, at_risk = _row_scores(tile)
            gradient[tile.draws, tile.parameters] += (scores @ weight[:, :, None])[:, :, 0]
            if hessian is not None:
                of_tile = _hessian(tile, weight[:, None], scores, at_risk)
                hessian[tile.draws, tile.parameters[:, None], tile.parameters] += of_tile
        information = None if hessian is None else np.negative(hessian.T, order="C")
        return Evaluation(value, gradient.T.copy(), information)

    def scores(self, parameters: Floats, mapping: Floats | None = None) -> Floats:
        mapping = np.eye(self.n_parameters) if mapping is None else mapping
        total = np.zeros((len(self.layout.rows), mapping.shape[1]))
        for tile in self._path_tiles(parameters[:, None]):
            (scores,), _ = _row_scores(tile)
            total[tile.rows] = scores.T @ mapping[tile.parameters]
        return total

    def score_blocks(self, parameters: Floats) -> list[ScoreBlock]:
        tiles = self._path_tiles(parameters[:, None])
        return [ScoreBlock(tile.rows, tile.parameters, _row_scores(tile)[0][0]) for tile in tiles]

    def predictor_score(self, parameters: Floats, shares: Floats | None = None) -> Floats:
        scaled = parameters if shares is None else parameters * shares
        score = np.zeros(len(self.covariates))
        for tile in self._path_tiles(parameters[:, None]):
            (scores,), _ = _row_scores(tile)
            for factor in tile.factors:
                increments = factor.increments
                score[factor.pieces] = scaled[tile.parameters[increments]] @ scores[increments]
        return score

    def predictor_information(self, parameters: Floats) -> Floats:
        """The posterior mean of the exposure, less the posterior variance of the score."""
        information = np.zeros(len(self.covariates))
        for tile in self._path_tiles(parameters[:, None]):
            posterior = tile.posterior[0]
            for factor in tile.factors:
                score = factor.by_predictor[0]
                spread = (score - np.sum(posterior * score, axis=0)) ** 2
                information[factor.pieces] = np.sum(posterior * (factor.exposure[0] - spread), 0)
        return information

    @cached_property
    def _transitions(self) -> list[_Transition]:
        """A stratum's parameters are each transition's coefficients and increments in turn."""
        transitions, end = [], 0
        by_transition = np.split(self.covariates, len(self.layout.bases))
        for k, (basis, covariates) in enumerate(zip(self.layout.bases, by_transition, strict=True)):
            x = np.ascontiguousarray(covariates[:, self.transition == k].T)
            terms = slice(end, end + len(x))
            end = terms.stop + basis.size
            transitions.append(_Transition(x, terms, slice(terms.stop, end)))
        return transitions

    @cached_property
    def _parameters_of(self) -> list[Ints]:
        """Of each stratum."""
        n_strata, baselines = self.layout.n_strata, self.layout.baselines
        return [
            np.concatenate(
                [
                    np.append(np.flatnonzero(self.transition == k), self.n_terms + np.r_[span])
                    for k, (_, span) in enumerate(baselines[stratum::n_strata])
                ]
            )
            for stratum in range(n_strata)
        ]

    def _path_tiles(self, parameters: Floats) -> Iterator[_Tile]:
        by_stratum = [np.ascontiguousarray(parameters[places].T) for places in self._parameters_of]
        for run in (path_run.astype(parameters.dtype) for path_run in self.layout.paths):
            width = max(_TILE_CELLS // run.legs[0].exposure[0].size, 1)
            for start in range(0, parameters.shape[1], width):
                draws = slice(start, start + width)
                yield self._path_tile(run, draws, by_stratum[run.stratum][draws])

    def _path_tile(self, run: PathRun, draws: slice, parameters: Floats) -> _Tile:
        factors = [self._factor(run, k, parameters) for k in range(len(run.legs))]
        exposure = sum((factor.exposure for factor in factors[1:]), factors[0].exposure)
        least = exposure.min(axis=1, keepdims=True)  # taken out, or all might underflow
        surviving = np.exp(least - exposure)
        of_paths = _product(surviving, [factor.hazard for factor in factors])
        total = of_paths.sum(axis=1, keepdims=True)
        places, value = self._parameters_of[run.stratum], (np.log(total) - least)[:, 0]
        return _Tile(run.rows, draws, places, factors, value, surviving / total, of_paths / total)

    def _factor(self, run: PathRun, k: int, parameters: Floats) -> _Factor:
        leg, (x, terms, increments) = run.legs[k], self._transitions[k]
        pieces = slice(run.rows.start + k * x.shape[1], run.rows.stop + k * x.shape[1])
        x, alpha = x[:, run.rows].astype(parameters.dtype), parameters[:, increments]
        risk = np.dot(parameters[:, terms], x)
        if self.offset is not None:
            risk += self.offset[pieces]
        risk = np.exp(risk, out=risk)[:, None]

        def load(basis: Floats) -> Floats:
            return (alpha @ basis.reshape(len(basis), -1)).reshape(-1, *basis.shape[1:]) * risk

        hazard = None
        if leg.hazard is not None and leg.makes is not None:
            hazard = load(leg.hazard) * leg.makes
            hazard += 1 - leg.makes
        exposure = load(leg.exposure)
        return _Factor(leg, pieces, terms, increments, x, alpha[:, None], risk, exposure, hazard)


def _product(first: Floats, others: list[Floats | None]) -> Floats:
    for other in others:
        first = first if other is None else first * other
    return first


def _row_scores(tile: _Tile) -> tuple[Floats, list[Floats]]:
    """g, as draws by parameters by rows; and each transition's posterior mean of r b."""
    n_draws, _, n_rows = tile.posterior.shape
    scores = np.empty((n_draws, len(tile.parameters), n_rows), tile.posterior.dtype)
    at_risk = []
    for factor in tile.factors:
        at_risk.append(np.einsum("dji,mji->dmi", tile.posterior, factor.leg.exposure) * factor.risk)
        by_increments = np.negative(at_risk[-1], out=scores[:, factor.increments])
        if factor.leg.hazard is not None:
            # The posterior times m / h, without dividing.
            others = [other.hazard for other in tile.factors if other is not factor]
            share = _product(tile.surviving, [factor.leg.makes, *others])
            by_increments += np.einsum("dji,mji->dmi", share, factor.leg.hazard) * factor.risk
        # To raise the linear predictor is to raise every increment in proportion.
        np.multiply(factor.alpha @ by_increments, factor.x, out=scores[:, factor.terms])
    return scores, at_risk


def _hessian(tile: _Tile, weight: Floats, scores: Floats, at_risk: list[Floats]) -> Floats:
    """The weighted sum over the tile's rows, as draws by parameters by parameters."""
    # A hazard of 0 is raised by too little to notice, so that it cancels against the h in u.
    least = np.finfo(weight.dtype).tiny ** 0.4
    hazards = [
        None if factor.hazard is None else np.maximum(factor.hazard, least * factor.risk)
        for factor in tile.factors
    ]
    root = np.sqrt(_product(tile.surviving * weight, hazards))

    # S times the root of its weight.
    of_paths = np.empty((*scores.shape[:2], *root.shape[1:]), root.dtype)
    without_u_squared = []
    for factor, hazard in zip(tile.factors, hazards, strict=True):
        leg, times_risk = factor.leg, (root * factor.risk)[:, None]
        by_predictor = (root * factor.by_predictor)[:, None]
        np.multiply(by_predictor, factor.x[:, None], out=of_paths[:, factor.terms])
        if hazard is None or leg.hazard is None or leg.makes is None:
            np.multiply(-times_risk, leg.exposure, out=of_paths[:, factor.increments])
            continue
        u, rb = times_risk * (leg.makes / hazard)[:, None] * leg.hazard, times_risk * leg.exposure
        u += np.subtract(u, rb, out=of_paths[:, factor.increments])
        # (u - r b)(u - r b)' - u u' is found without u u', which can be huge.
        twice = _products(rb, u)
        without_u_squared.append((factor.increments, (twice + twice.transpose(0, 2, 1)) / -2))
    hessian = _products(of_paths, of_paths)
    for increments, block in without_u_squared:
        hessian[:, increments, increments] = block

    for factor, rb in zip(tile.factors, at_risk, strict=True):
        terms, increments, x = factor.terms, factor.increments, factor.x * weight
        hessian[:, terms, terms] -= _products(x, factor.alpha @ rb * factor.x)
        hessian[:, terms, increments] -= _products(x, rb)
        hessian[:, increments, terms] = hessian[:, terms, increments].transpose(0, 2, 1)
    return hessian - _products(scores * weight, scores)


def _products(left: Floats, right: Floats) -> Floats:
    """For each draw, the sum of left right' over the axes after the second."""
    size = math.prod(left.shape[2:])
    left, right = left.reshape(*left.shape[:2], size), right.reshape(*right.shape[:2], size)
    return left @ right.transpose(0, 2, 1)
