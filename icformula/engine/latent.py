"""The full likelihood of a two-phase study, with the expensive variable X summed out.

    a sampled subject adds       log  f(L, R | X, Z) p(X | w)
    an unsampled subject adds    log  sum over the grid of  f(L, R | x, Z) p(x | w)

f is the likelihood of likelihood.py, and p is the density of density.py. A sampled subject is taken
as one whose grid is their own value. The parameters are the coefficients, then the density's, and
then the increments.

The channels are the linear predictor, once for the columns that do not involve X and once for each
that does; then each load's b'alpha; and then the density's functions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from icformula.engine.density import Density
from icformula.engine.families import Derivatives, Part
from icformula.engine.layout import Layout, Run
from icformula.engine.mixtures import Addend, Mixture, moments, posterior, tiles
from icformula.utils.arrays import Floats, Ints, Mask


class _Tile(NamedTuple):
    """Some rows of a run, all sampled or all not. Arrays are points by rows."""

    rows: Ints
    stratum: int
    is_sampled: bool
    columns: Floats  # those that involve X, by points by rows
    bases: list[Floats]
    risk: Floats
    loads: list[Floats]
    derivatives: Derivatives
    value: Floats  # of each row
    shares: Floats


@dataclass(frozen=True)
class LatentLikelihood(Mixture):
    """Rows are in the layout's order. Covariates are centred and scaled, but not yet whitened."""

    layout: Layout
    offset: Floats | None
    whitening: Floats  # the coefficients of these covariates are this times the parameters
    involves: Mask  # the columns that involve X. For an unsampled row they come from `at_grid`
    at_grid: Floats  # patterns by those columns by points
    pattern: Ints  # of each unsampled row: the values of the cheap variables that X interacts with
    in_sample: Ints  # each row's position in the density's `at_sample`, or -1
    density: Density
    # Rows by points. One below a detection limit is summed too, but only over the points below it.
    possible: Mask | None = None

    @property
    def n_terms(self) -> int:
        return self.covariates.shape[1] + len(self.density.function)

    def addends(self, parameters: Floats, second: bool) -> Iterator[Addend]:
        of_density = parameters[self.covariates.shape[1] : self.n_terms]
        functions = slice(-len(self.density.at_grid), None)  # the last channels
        for addend in self._sums(parameters, second, with_hessians=second):
            log_sum, mean, covariance = self.density.normaliser(of_density, addend.rows, second)
            addend.score[functions] -= mean
            if addend.curvature is not None:
                addend.curvature[functions, functions] -= covariance
            yield addend._replace(value=addend.value - log_sum)

    def missing_information(self, parameters: Floats, *weightings: Floats) -> list[Floats]:
        """The sum of the posterior covariances of the scores, under each set of weights."""
        totals = [np.zeros((len(parameters), len(parameters))) for _ in weightings]
        for addend in self._sums(parameters, second=True, with_hessians=False):
            for total, weights in zip(totals, weightings, strict=True):
                total += addend.total_curvature(weights)
        return totals

    def _sums(self, parameters: Floats, second: bool, with_hessians: bool) -> Iterator[Addend]:
        """Without the density's divisor C(w)."""
        identity, n_coefficients = np.eye(len(parameters)), self.covariates.shape[1]
        of_density = slice(n_coefficients, self.n_terms)
        of_columns = self.whitening @ identity[:n_coefficients]
        of_columns = np.vstack([of_columns[~self.involves], of_columns[self.involves]])
        for tile in self._tiles(parameters, with_hessians):
            by_load = [first * tile.risk for first in tile.derivatives.first]
            by_predictor = reduce(np.add, map(np.multiply, tile.derivatives.first, tile.loads))
            own = [by_predictor, *(tile.columns * by_predictor), *by_load]
            if tile.is_sampled:
                score = np.vstack([*own, self.density.at_sample[self.in_sample[tile.rows]].T])
                curvature = np.zeros((len(score), *score.shape)) if second else None
            else:
                score, curvature = moments(tile.shares, self.density.at_grid, second, own)
            if curvature is not None and with_hessians:
                _add_mean_hessian(curvature, tile, by_predictor, by_load)

            designs = [
                self.covariates.take(tile.rows, axis=0).T[~self.involves],
                *np.ones((len(tile.columns), 1, len(tile.rows))),
                *(basis.T for basis in tile.bases),
            ]
            channel = np.repeat(np.arange(len(designs)), [len(design) for design in designs])
            increments = identity[self._increments(tile.stratum)]
            yield Addend(
                *(tile.rows, tile.value, score, curvature),
                np.ascontiguousarray(np.vstack([*designs, self.density.design(tile.rows)])),
                np.append(channel, len(designs) + self.density.function),
                np.vstack([of_columns, *[increments] * len(tile.bases), identity[of_density]]),
            )

    def expected_covariates(self, parameters: Floats) -> Floats:
        """Whitened, with the posterior means of the columns that involve X."""
        covariates, involving = self.covariates.copy(), np.flatnonzero(self.involves)
        for tile in self._tiles(parameters, second=False):
            means = np.einsum("gi,kgi->ik", tile.shares, tile.columns)
            covariates[tile.rows[:, None], involving] = means
        return covariates @ self.whitening

    def _increments(self, stratum: int) -> Ints:
        return self.n_terms + stratum * self.layout.basis.size + np.arange(self.layout.basis.size)

    def _tiles(self, parameters: Floats, second: bool) -> Iterator[_Tile]:
        n_points = self.at_grid.shape[2]
        entries = {run.stratum: run for run in self.layout.runs if run.part is Part.ENTRY}
        for run in (run for run in self.layout.runs if run.part is not Part.ENTRY):
            runs = [run, *filter(None, [entries.get(run.stratum)])]
            everyone, is_sampled = np.r_[run.rows], self.in_sample[run.rows] >= 0
            sampled, summed = everyone[is_sampled], everyone[~is_sampled]
            for rows in tiles(sampled, n_points) + tiles(summed, n_points):
                yield self._tile(runs, rows, parameters, second)

    def _tile(self, runs: list[Run], rows: Ints, parameters: Floats, second: bool) -> _Tile:
        density, x = self.density, self.covariates.take(rows, axis=0)
        coefficients, of_density, _ = np.split(parameters, [len(self.whitening), self.n_terms])
        if is_sampled := bool(self.in_sample[rows[0]] >= 0):
            columns, functions = x.T[self.involves, None], density.at_sample[self.in_sample[rows]]
            logs = np.einsum("fi,if->i", density.slopes(of_density, rows), functions)[None]
        else:
            # If X interacts with nothing, one copy of its columns serves every row.
            patterns = self.pattern[rows] if len(self.at_grid) > 1 else [0]
            columns = np.ascontiguousarray(self.at_grid[patterns].transpose(1, 2, 0))
            logs = density.on_grid(of_density, rows)
            if self.possible is not None:
                logs[~self.possible[rows].T] = -np.inf
        coefficients = self.whitening @ coefficients
        known = x @ (coefficients * ~self.involves) + (
            0 if self.offset is None else self.offset[rows]
        )
        risk = np.exp(known) * np.exp(np.einsum("k,kgi->gi", coefficients[self.involves], columns))

        stratum = runs[0].stratum
        increments = parameters[self._increments(stratum)]
        bases, loads, first = list[Floats](), list[Floats](), list[Floats]()
        curvature: dict[tuple[int, int], Floats] = {}
        for run in runs:
            of_rows = [basis[rows - run.rows.start] for basis in run.bases]
            of_part, skipped = (
                [basis @ increments * risk for basis in of_rows],
                len(loads),
            )
            part = self.layout.family.differentiate(run.part, of_part, second)
            bases, loads, first = bases + of_rows, loads + of_part, [*first, *part.first]
            curvature |= {(a + skipped, b + skipped): v for (a, b), v in part.second.items()}
            logs += part.value
        derivatives = Derivatives(logs, tuple(first), curvature)
        return _Tile(
            rows, stratum, is_sampled, columns, bases, risk, loads, derivatives, *posterior(logs)
        )


def _add_mean_hessian(
    curvature: Floats, tile: _Tile, by_predictor: Floats, by_load: list[Floats]
) -> None:
    """The posterior mean of the three blocks in likelihood.py, by channel."""
    n_columns, twice, mixed = 1 + len(tile.columns), by_predictor, list(by_load)
    for (a, b), second in tile.derivatives.second.items():
        for one, other in {(a, b), (b, a)}:
            twice = twice + second * tile.loads[one] * tile.loads[other]
            mixed[one] = mixed[one] + second * tile.loads[other] * tile.risk
            of_loads = np.sum(tile.shares * second * tile.risk**2, axis=0)
            curvature[n_columns + one, n_columns + other] += of_loads
    # These are in the order of the channels.
    with_predictor = [twice, *(tile.columns * twice), *mixed]
    for k, weighted in enumerate([tile.shares, *(tile.shares * tile.columns)]):
        for other in range(k, len(with_predictor)):
            curvature[k, other] += np.einsum("gi,gi->i", weighted, with_predictor[other])
