"""The weighted bootstrap: refit every model under the same Exp(1) multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from icformula.arrays import Floats
from icformula.design.sampling import Sampling
from icformula.engine.fitting import Solution
from icformula.engine.solver import maximize
from icformula.engine.step import bounded_step
from icformula.parallel import run_tasks

_TOLERANCE = 1e-3  # the error allowed in a draw, in model-based standard errors
_BLOCK_CELLS = 2**22  # multipliers, or Hessian entries, that a block of draws aims to hold
_BLOCK_WIDTHS = (32, 512)
_SINGLE_PASSES, _DOUBLE_PASSES = 12, 200
_EVENTS_PER_PARAMETER = 100  # with more, every draw's Hessian is close to the point estimate's


class Refit:
    """A point estimate, made ready to be solved again under other weights."""

    precision: type[np.floating] = np.float32

    def __init__(self, solution: Solution, weighted: bool) -> None:
        self.solution = solution
        self.weighted = weighted
        self.single = solution.likelihood.astype(self.precision)
        self.scores = solution.likelihood.scores(solution.parameters).astype(self.precision)
        n_events = solution.layout.outcomes.is_event.sum()
        self.shares_hessian = n_events > _EVENTS_PER_PARAMETER * len(solution.parameters)

    def solve(self, weights: Floats) -> Floats:
        """A row of parameters for each column of weights, or of NaN where the solver failed.

        Each draw starts from its influence-function prediction. Single precision is several times
        faster and far finer than the tolerance; a draw that it cannot settle goes on in double.
        """
        solution, start = self.solution, self.solution.parameters[:, None]
        gradient = (self.scores.T @ weights).astype(float)
        with np.errstate(all="ignore"):
            predicted_step = bounded_step(
                solution.information[:, :, None],
                gradient,
                np.broadcast_to(start, gradient.shape),
                solution.n_terms,
                ridge=1e-6,
            )
        parameters, converged, _ = maximize(
            self.single,
            weights,
            start,
            tolerance=_TOLERANCE,
            max_passes=_SINGLE_PASSES,
            first_step=np.nan_to_num(predicted_step),
            information=solution.information if self.shares_hessian else None,
        )
        if not converged.all():
            again = maximize(
                solution.likelihood,
                weights[:, ~converged].astype(float),
                parameters[:, ~converged],
                tolerance=_TOLERANCE,
                max_passes=_DOUBLE_PASSES,
            )
            parameters[:, ~converged] = np.where(again.converged, again.parameters, np.nan)
        return parameters.T


@dataclass(frozen=True)
class Draws:
    """Arrays with one row per draw."""

    parameters: list[Floats]  # for each refit
    sums: list[Floats]  # for each matrix of subjects' values, its sum weighted by multiplier - 1


def multipliers(seed: int, n_subjects: int, draws: range) -> Floats:
    """Subjects by draws. A draw's multipliers depend only on the seed and the draw's number."""
    words = (n_subjects + 1) // 2
    bits = np.random.PCG64(seed).advance(draws.start * words).random_raw((len(draws), words))
    values = bits.view(np.uint32)[:, :n_subjects].T.astype(np.float32, order="C")
    # Minus the log of a uniform: twice as fast as NumPy's own Exp(1). The uniform stops short of
    # 1, since a multiplier of zero could empty a sampling cell.
    values += 0.5
    values *= (1 - 2.0**-23) * 2.0**-32
    return np.negative(np.log(values, out=values), out=values)


def bootstrap(
    refits: Sequence[Refit],
    values: Sequence[Floats],
    sampling: Sampling,
    *,
    draws: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Draws:
    # Blocks depend on the problem alone, so the number of workers cannot change a result.
    cells = max(len(sampling.subject), *(4 * len(r.solution.parameters) ** 2 for r in refits))
    width = int(np.clip(_BLOCK_CELLS // cells, *_BLOCK_WIDTHS))
    blocks = [range(first, min(first + width, draws)) for first in range(0, draws, width)]
    singles = [value.astype(np.float32, copy=False) for value in values]
    finished = dict(
        run_tasks(
            partial(_solve_block, refits, singles, sampling, seed),
            blocks,
            sizes=[len(block) for block in blocks],
            unit="draws",
            n_jobs=n_jobs,
            progress=progress,
            prefer="threads",
        )
    )
    results = [finished[position] for position in range(len(blocks))]
    return Draws(
        [np.vstack(parts) for parts in zip(*(r.parameters for r in results), strict=True)],
        [np.vstack(parts) for parts in zip(*(r.sums for r in results), strict=True)],
    )


def _solve_block(
    refits: Sequence[Refit], values: Sequence[Floats], sampling: Sampling, seed: int, draws: range
) -> Draws:
    drawn = multipliers(seed, sampling.n_subjects, draws)
    parameters = []
    for refit in refits:
        rows = refit.solution.layout.rows
        weights = (
            sampling.perturb(drawn, rows)
            if refit.weighted
            else drawn.take(sampling.subject[rows], axis=0)
        )
        parameters.append(refit.solve(weights))
    drawn -= 1
    return Draws(parameters, [(drawn.T @ value).astype(float) for value in values])
