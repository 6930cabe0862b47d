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
from typing import NamedTuple

import numpy as np

from icformula.engine.density import Density
from icformula.engine.families import Derivatives, Part
from icformula.engine.layout import Layout, Run
from icformula.engine.mixtures import TILE_CELLS, Addend, Mixture, moments, posterior
from icformula.utils.arrays import Floats, Ints, Mask


class _Tile(NamedTuple):
    """Some rows of a run, all sampled or all not. Arrays are rows by points."""

    rows: Ints
    stratum: int
    columns: Floats  # rows by 1 and the columns that involve X, by points
    functions: Floats  # the same for the density's functions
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
        of_density = slice(self.covariates.shape[1], self.n_terms)
        yield from self._sums(parameters, second, with_hessians=second)
        yield from self.density.normaliser(
            parameters[of_density], second, np.eye(len(parameters))[of_density]
        )

    def missing_information(self, parameters: Floats, *weightings: Floats) -> list[Floats]:
        """The sum of the posterior covariances of the scores, under each set of weights."""
        totals = [np.zeros((len(parameters), len(parameters))) for _ in weightings]
        for addend in self._sums(parameters, second=True, with_hessians=False):
            for total, weights in zip(totals, weightings, strict=True):
                total += addend.total_curvature(weights)
        return totals

    def _sums(self, parameters: Floats, second: bool, with_hessians: bool) -> Iterator[Addend]:
        identity, n_coefficients = np.eye(len(parameters)), self.covariates.shape[1]
        of_density = slice(n_coefficients, self.n_terms)
        of_columns = self.whitening @ identity[:n_coefficients]
        of_columns = np.vstack([of_columns[~self.involves], of_columns[self.involves]])
        for tile in self._tiles(parameters, with_hessians):
            n_rows, n_columns, _ = tile.columns.shape
            by_load = [first * tile.risk for first in tile.derivatives.first]
            by_predictor = sum(map(np.multiply, tile.derivatives.first, tile.loads), np.zeros(1))
            parts = [
                tile.columns * by_predictor[:, None],
                np.stack(by_load, axis=1),
                tile.functions,
            ]
            score, curvature = moments(tile.shares, np.concatenate(parts, axis=1), second)
            if curvature is not None and with_hessians:
                _add_mean_hessian(curvature, tile, by_predictor, by_load)

            designs = [
                self.covariates[tile.rows][:, ~self.involves],
                *np.ones((n_columns - 1, n_rows, 1)),
            ]
            designs += tile.bases
            channel = np.repeat(np.arange(len(designs)), [design.shape[1] for design in designs])
            increments = identity[self._increments(tile.stratum)]
            yield Addend(
                *(tile.rows, tile.value, score, curvature),
                np.hstack([*designs, self.density.design(tile.rows)]),
                np.append(channel, len(designs) + self.density.function),
                np.vstack([of_columns, *[increments] * len(tile.bases), identity[of_density]]),
            )

    def expected_covariates(self, parameters: Floats) -> Floats:
        """Whitened, with the posterior means of the columns that involve X."""
        covariates, involving = self.covariates.copy(), np.flatnonzero(self.involves)
        for tile in self._tiles(parameters, second=False):
            covariates[tile.rows[:, None], involving] = moments(
                tile.shares, tile.columns[:, 1:], False
            )[0]
        return covariates @ self.whitening

    def _increments(self, stratum: int) -> Ints:
        return self.n_terms + stratum * self.layout.basis.size + np.arange(self.layout.basis.size)

    def _tiles(self, parameters: Floats, second: bool) -> Iterator[_Tile]:
        entries = {run.stratum: run for run in self.layout.runs if run.part is Part.ENTRY}
        for run in (run for run in self.layout.runs if run.part is not Part.ENTRY):
            runs = [run, *filter(None, [entries.get(run.stratum)])]
            everyone, is_sampled = np.r_[run.rows], self.in_sample[run.rows] >= 0
            for rows, n_points in [
                (everyone[is_sampled], 4),
                (everyone[~is_sampled], self.at_grid.shape[2]),
            ]:
                height = max(TILE_CELLS // n_points, 1)
                for start in range(0, len(rows), height):
                    yield self._tile(runs, rows[start : start + height], parameters, second)

    def _tile(self, runs: list[Run], rows: Ints, parameters: Floats, second: bool) -> _Tile:
        density, n_coefficients, x = self.density, len(self.whitening), self.covariates[rows]
        slopes = density.slopes(parameters[n_coefficients : self.n_terms], rows)
        if self.in_sample[rows[0]] >= 0:
            columns, functions = (
                x[:, self.involves, None],
                density.at_sample[self.in_sample[rows], :, None],
            )
            logs = (slopes[:, None] @ functions)[:, 0]
        else:
            columns = self.at_grid[self.pattern[rows]]
            functions = np.broadcast_to(density.at_grid, (len(rows), *density.at_grid.shape))
            logs = slopes @ density.at_grid + density.log_widths
            logs = logs if self.possible is None else np.where(self.possible[rows], logs, -np.inf)
        coefficients = self.whitening @ parameters[:n_coefficients]
        known = x @ (coefficients * ~self.involves) + (
            0 if self.offset is None else self.offset[rows]
        )
        risk = np.exp(known[:, None] + np.einsum("k,ikg->ig", coefficients[self.involves], columns))

        stratum = runs[0].stratum
        increments = parameters[self._increments(stratum)]
        bases, loads, first = list[Floats](), list[Floats](), list[Floats]()
        curvature: dict[tuple[int, int], Floats] = {}
        for run in runs:
            of_rows = [basis[rows - run.rows.start] for basis in run.bases]
            of_part, skipped = (
                [(basis @ increments)[:, None] * risk for basis in of_rows],
                len(loads),
            )
            part = self.layout.family.differentiate(run.part, of_part, second)
            bases, loads, first = bases + of_rows, loads + of_part, [*first, *part.first]
            curvature |= {(a + skipped, b + skipped): v for (a, b), v in part.second.items()}
            logs = logs + part.value
        columns = np.concatenate([np.ones_like(columns[:, :1]), columns], axis=1)
        derivatives = Derivatives(logs, tuple(first), curvature)
        return _Tile(
            rows, stratum, columns, functions, bases, risk, loads, derivatives, *posterior(logs)
        )


def _add_mean_hessian(
    curvature: Floats, tile: _Tile, by_predictor: Floats, by_load: list[Floats]
) -> None:
    """The posterior mean of the three blocks in likelihood.py, by channel."""
    n_columns, twice, mixed = tile.columns.shape[1], by_predictor, list(by_load)
    for (a, b), second in tile.derivatives.second.items():
        for one, other in {(a, b), (b, a)}:
            twice = twice + second * tile.loads[one] * tile.loads[other]
            mixed[one] = mixed[one] + second * tile.loads[other] * tile.risk
            of_loads = np.sum(tile.shares * second * tile.risk**2, axis=1)
            curvature[:, n_columns + one, n_columns + other] += of_loads
    weighted, loads = tile.columns * tile.shares[:, None], slice(n_columns, n_columns + len(mixed))
    curvature[:, :n_columns, :n_columns] += (
        weighted * twice[:, None] @ tile.columns.transpose(0, 2, 1)
    )
    cross = weighted @ np.stack(mixed, axis=2)
    curvature[:, :n_columns, loads] += cross
    curvature[:, loads, :n_columns] += cross.transpose(0, 2, 1)
