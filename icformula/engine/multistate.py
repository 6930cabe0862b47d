"""The likelihood of several transitions: a sum over the paths that a subject may have taken.

Transition k has its own coefficients beta_k and increments alpha_k, and the relative risk
r = exp(x'beta_k). With the exposure b and the hazard c of paths.py, it gives a path the factor

    phi = h exp(-e),    e = r b'alpha_k,    h = r c'alpha_k if the path makes it, and else 1.

A subject's likelihood f is the sum over paths of the product of these factors. With a prime for
the derivative by transition k's parameters,

    phi'  = exp(-e) s,                                   s = h' - h e',
    phi'' = exp(-e) (h'' - h e'' - e' t^T - t e'^T),     t = h' - h e' / 2.

The score is g = f' / f, which is the posterior mean of the paths' scores. The Hessian is
f'' / f - g g^T, which is Louis's identity. Neither is written with logarithms, since a hazard can
be 0 on some paths, and its derivative still counts.

Within this file the draws lie on the first axis, and the rows on the last.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np

from icformula.engine.likelihood import Evaluation, Likelihood
from icformula.engine.paths import Leg, PathLayout, PathRun
from icformula.utils.arrays import Floats, Ints

_TILE_CELLS = 2**15  # paths times draws


class _Factor(NamedTuple):
    """One transition in a tile. Arrays of loads are draws by paths by rows."""

    leg: Leg
    pieces: slice
    parameters: Ints  # where its coefficients are, and then its stratum's increments
    x: Floats  # terms by rows
    risk: Floats
    exposure: Floats
    hazard: Floats | None

    @property
    def by_predictor(self) -> Floats:
        """The derivative of log(phi) by the linear predictor."""
        return -self.exposure if self.leg.stays is None else 1 - self.leg.stays - self.exposure


class _Tile(NamedTuple):
    rows: slice
    draws: slice
    factors: list[_Factor]
    value: Floats  # log f
    surviving: Floats  # exp(-sum of e) / f

    def share(self, *without: int) -> Floats:
        """Each path's posterior probability, or that without the hazards of some transitions."""
        share = self.surviving
        for k, factor in enumerate(self.factors):
            if factor.hazard is not None and k not in without:
                share = share * factor.hazard
        return share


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
        blocks = [covariates * (transition == k) for k in range(len(layout.bases))]
        if offset is not None:
            offset = np.pad(offset, (0, len(offset) * len(layout.others)))
        return cls(layout, np.vstack(blocks), offset, transition)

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
            by_transition = _row_scores(tile)
            for factor, (_, scores) in zip(tile.factors, by_transition, strict=True):
                gradient[tile.draws, factor.parameters] += (scores @ weight[:, :, None])[:, :, 0]
            if hessian is not None:
                _add_hessian(hessian[tile.draws], tile, weight[:, None], by_transition)
        information = None if hessian is None else np.negative(hessian.T, order="C")
        return Evaluation(value, gradient.T.copy(), information)

    def scores(self, parameters: Floats, mapping: Floats | None = None) -> Floats:
        mapping = np.eye(self.n_parameters) if mapping is None else mapping
        total = np.zeros((len(self.layout.rows), mapping.shape[1]))
        for tile in self._path_tiles(parameters[:, None]):
            for factor, (_, scores) in zip(tile.factors, _row_scores(tile), strict=True):
                total[tile.rows] += scores[0].T @ mapping[factor.parameters]
        return total

    def score_sums(self, parameters: Floats, weights: Floats) -> Floats:
        return np.dot(self.scores(parameters).T, weights)

    def predictor_score(self, parameters: Floats, shares: Floats | None = None) -> Floats:
        scaled = parameters if shares is None else parameters * shares
        score = np.zeros(len(self.covariates))
        for tile in self._path_tiles(parameters[:, None]):
            for factor, (_, scores) in zip(tile.factors, _row_scores(tile), strict=True):
                increments = slice(len(factor.x), None)
                score[factor.pieces] = scaled[factor.parameters[increments]] @ scores[0, increments]
        return score

    def predictor_information(self, parameters: Floats) -> Floats:
        """The posterior mean of the exposure, less the posterior variance of the score."""
        information = np.zeros(len(self.covariates))
        for tile in self._path_tiles(parameters[:, None]):
            posterior = tile.share()[0]
            for factor in tile.factors:
                score = factor.by_predictor[0]
                spread = (score - np.sum(posterior * score, axis=0)) ** 2
                information[factor.pieces] = np.sum(posterior * (factor.exposure[0] - spread), 0)
        return information

    @cached_property
    def _parameters_of(self) -> list[list[Ints]]:
        """By stratum and transition."""
        n_strata, baselines = self.layout.n_strata, self.layout.baselines
        return [
            [
                np.append(np.flatnonzero(self.transition == k), self.n_terms + np.r_[span])
                for k, (_, span) in enumerate(baselines[stratum::n_strata])
            ]
            for stratum in range(n_strata)
        ]

    def _path_tiles(self, parameters: Floats) -> Iterator[_Tile]:
        by_draw = np.ascontiguousarray(parameters.T)
        for run in (path_run.astype(parameters.dtype) for path_run in self.layout.paths):
            width = max(_TILE_CELLS // run.legs[0].exposure[0].size, 1)
            for start in range(0, len(by_draw), width):
                draws = slice(start, start + width)
                factors = [self._factor(run, k, by_draw[draws]) for k in range(len(run.legs))]
                exposure = sum((factor.exposure for factor in factors[1:]), factors[0].exposure)
                least = exposure.min(axis=1, keepdims=True)  # taken out, or all might underflow
                tile = _Tile(run.rows, draws, factors, least, np.exp(least - exposure))
                total = tile.share().sum(axis=1, keepdims=True)
                value = (np.log(total) - least)[:, 0]
                yield tile._replace(value=value, surviving=tile.surviving / total)

    def _factor(self, run: PathRun, k: int, parameters: Floats) -> _Factor:
        leg, parameter_places, skipped = (
            run.legs[k],
            self._parameters_of[run.stratum][k],
            k * len(self.layout.rows),
        )
        pieces = slice(run.rows.start + skipped, run.rows.stop + skipped)
        terms, increments = np.split(parameter_places, [len(parameter_places) - len(leg.exposure)])
        x = np.ascontiguousarray(self.covariates[pieces, terms].T, parameters.dtype)
        risk = np.dot(parameters[:, terms], x)
        if self.offset is not None:
            risk += self.offset[pieces]
        risk = np.exp(risk, out=risk)[:, None]

        def load(basis: Floats) -> Floats:
            flat = parameters[:, increments] @ basis.reshape(len(basis), -1)
            return flat.reshape(-1, *basis.shape[1:]) * risk

        hazard = None if leg.hazard is None else load(leg.hazard) + leg.stays
        return _Factor(leg, pieces, parameter_places, x, risk, load(leg.exposure), hazard)


def _row_scores(tile: _Tile) -> list[tuple[Floats, Floats]]:
    """For each transition, each row's score by the linear predictor, and by its parameters."""
    posterior, found = tile.share(), []
    for k, factor in enumerate(tile.factors):
        by_predictor = np.einsum("dji,dji->di", posterior, factor.by_predictor)[:, None]
        by_increments = -np.einsum("dji,mji->dmi", posterior, factor.leg.exposure)
        if factor.leg.hazard is not None:
            by_increments += np.einsum("dji,mji->dmi", tile.share(k), factor.leg.hazard)
        scores = np.concatenate([by_predictor * factor.x, by_increments * factor.risk], axis=1)
        found.append((by_predictor, scores))
    return found


def _add_hessian(
    hessian: Floats, tile: _Tile, weight: Floats, by_transition: list[tuple[Floats, Floats]]
) -> None:
    """Add the weighted sum of f'' / f - g g^T. `half` is added together with its transpose."""
    everything = np.concatenate([factor.parameters for factor in tile.factors])
    ends = np.cumsum([len(factor.parameters) for factor in tile.factors])
    places = [
        slice(end - len(factor.parameters), end)
        for factor, end in zip(tile.factors, ends, strict=True)
    ]
    scores = np.concatenate([of_transition for _, of_transition in by_transition], axis=1)
    half = _products(scores, scores, -weight / 2)

    slopes = []
    for k, (factor, (by_predictor, of_transition)) in enumerate(
        zip(tile.factors, by_transition, strict=True)
    ):
        block, n_terms = half[:, places[k], places[k]], len(factor.x)
        # The sum of h'' - h e'' is the derivative of the score by the linear predictor.
        block[:, :n_terms, :n_terms] += _products(
            factor.x[None], factor.x[None], weight * by_predictor / 2
        )
        block[:, :n_terms, n_terms:] += _products(
            factor.x[None], of_transition[:, n_terms:], weight
        )
        of_exposure = _load_gradient(factor, factor.exposure, factor.leg.exposure)
        if factor.hazard is None or factor.leg.hazard is None:
            slopes.append(-of_exposure)
            block += _products(of_exposure, of_exposure, tile.share(k) * weight / 2)
            continue
        slope = _load_gradient(factor, factor.hazard - factor.leg.stays, factor.leg.hazard)
        halfway = of_exposure * (factor.hazard[:, None] / 2)
        slope -= halfway  # t
        block -= _products(of_exposure, slope, tile.share(k) * weight)
        slope -= halfway  # s
        slopes.append(slope)
    for k, other in combinations(range(len(slopes)), 2):
        share = tile.share(k, other) * weight
        half[:, places[k], places[other]] += _products(slopes[k], slopes[other], share)
    hessian[:, everything[:, None], everything] += half + half.transpose(0, 2, 1)


def _load_gradient(factor: _Factor, load: Floats, basis: Floats) -> Floats:
    """Draws by the transition's parameters, by paths by rows."""
    gradient = np.empty((len(load), len(factor.parameters), *load.shape[1:]), load.dtype)
    np.multiply(load[:, None], factor.x[:, None], out=gradient[:, : len(factor.x)])
    np.multiply(factor.risk[:, None], basis, out=gradient[:, len(factor.x) :])
    return gradient


def _products(left: Floats, right: Floats, weight: Any) -> Floats:
    """For each draw, the weighted sum of left right^T over the axes after the second."""
    weighted = left * (weight[:, None] if left.ndim == 4 else weight)
    size = weight[0].size
    flat = right.reshape(*right.shape[:2], size)
    return weighted.reshape(*weighted.shape[:2], size) @ flat.transpose(0, 2, 1)
