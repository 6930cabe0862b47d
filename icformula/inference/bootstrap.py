"""The weighted bootstrap, from section 4 of the paper.

A draw gives each subject a multiplier u from Exp(1). It refits the target and each working model to
the sample with the weights u w, and each working model to the cohort with the weights u.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icformula.arrays import Floats, Mask
from icformula.design.sampling import Sampling
from icformula.engine.solution import PartialSolution, Solution
from icformula.engine.solver import maximize
from icformula.engine.step import bounded_step
from icformula.inference.influence import row_influence
from icformula.inference.options import Options
from icformula.inference.working import Working, WorkingPair
from icformula.parallel import run_tasks

_TOLERANCE = 1e-3  # the error allowed in a draw, in model-based standard errors
_BLOCK_CELLS = 2**22  # multipliers, or Hessian entries, that a block of draws aims to hold
_BLOCK_WIDTHS = (32, 512)
_SINGLE_PASSES, _DOUBLE_PASSES = 12, 200
_EVENTS_PER_PARAMETER = 100  # with more, every draw's Hessian is close to the point estimate's


class Refit:
    """A point estimate, made ready to be solved again under other weights."""

    precision: type[np.floating] = np.float32

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.single = solution.likelihood.astype(self.precision)
        self.scores = solution.scores().astype(self.precision)
        n_events = solution.layout.outcomes.n_events
        self.shares_hessian = n_events > _EVENTS_PER_PARAMETER * len(solution.parameters)

    def solve(self, weights: Floats) -> Floats:
        """A row of parameters for each column of weights, or of NaN where the solver failed.

        Each draw starts from its influence-function prediction. It is first solved in single
        precision, which is several times faster, and accurate enough for the tolerance. A draw
        that does not converge then goes on in double precision.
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


class PartialRefit:
    """The same for a partial likelihood. Only the coefficients are solved again.

    The draws of the baselines are their first-order predictions from the influence functions.
    """

    def __init__(self, solution: PartialSolution) -> None:
        self.solution = solution
        self.influence = row_influence(solution)

    def solve(self, weights: Floats) -> Floats:
        solution, terms = self.solution, slice(self.solution.n_terms)
        start, steps = solution.parameters[:, None], self.influence.T @ weights
        coefficients, converged, _ = maximize(
            solution.partial,
            weights,
            start[terms],
            tolerance=_TOLERANCE,
            max_passes=_DOUBLE_PASSES,
            first_step=steps[terms],
            information=solution.information[terms, terms],
        )
        parameters = start + steps
        parameters[terms] = np.where(converged, coefficients, np.nan)
        return parameters.T


@dataclass(frozen=True)
class TargetDraws:
    """Arrays with one row per draw."""

    parameters: Floats
    sums: list[Floats]  # for each matrix of subjects' values, its sum weighted by multiplier - 1

    def only(self, kept: Mask) -> TargetDraws:
        return TargetDraws(self.parameters[kept], [values[kept] for values in self.sums])


@dataclass(frozen=True)
class WorkingDraws:
    """The features of every working model, with one row per draw."""

    sample: Floats
    cohort: Floats

    @property
    def difference(self) -> Floats:
        return self.sample - self.cohort

    def only(self, kept: Mask) -> WorkingDraws:
        return WorkingDraws(self.sample[kept], self.cohort[kept])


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


def mean_multipliers(seed: int, counts: Floats, draws: range) -> Floats:
    """For entries that each stand for several subjects. A sum of f multipliers is Gamma(f)."""
    sums = [np.random.default_rng([seed, draw]).standard_gamma(counts) for draw in draws]
    return np.maximum(np.column_stack(sums) / counts[:, None], 1e-9).astype(np.float32)


def _multipliers_of(sampling: Sampling, seed: int, draws: range) -> Floats:
    if sampling.counts is None:
        return multipliers(seed, sampling.n_subjects, draws)
    return mean_multipliers(seed, sampling.counts, draws)


def linear_draws(influence: Floats, sampling: Sampling, options: Options) -> Floats:
    """The first-order changes of an estimate, under the multipliers of `bootstrap`'s draws."""
    (values, scale), width = _in_single_precision(influence), max(_BLOCK_CELLS // len(influence), 1)
    blocks = (range(k, min(k + width, options.draws)) for k in range(0, options.draws, width))
    changes = (
        sampling.times_root_count(_multipliers_of(sampling, options.seed, own) - 1)
        for own in blocks
    )
    return np.vstack([own.T @ values for own in changes]) * scale


def bootstrap(
    targets: Sequence[Solution],
    subject_values: Sequence[Sequence[Floats]],
    working: Working | None,
    sampling: Sampling,
    options: Options,
) -> tuple[list[TargetDraws], WorkingDraws | None]:
    """Refit every model in each draw. Each target also has `subject_values` to be added up."""
    pairs = [] if working is None else working.pairs
    solutions = [*targets, *(own for pair in pairs for own in (pair.sample, pair.cohort))]
    # Blocks depend on the problem alone, so the number of workers cannot change a result.
    cells = max(len(sampling.subject), *(4 * len(own.parameters) ** 2 for own in solutions))
    width = int(np.clip(_BLOCK_CELLS // cells, *_BLOCK_WIDTHS))
    blocks = [range(k, min(k + width, options.draws)) for k in range(0, options.draws, width)]
    refits = _Refits(
        [
            (_refit(t), list(map(_in_single_precision, own)))
            for t, own in zip(targets, subject_values, strict=True)
        ],
        [(pair, _refit(pair.sample), _refit(pair.cohort)) for pair in pairs],
        sampling,
        options.seed,
    )
    finished = run_tasks(
        refits.solve,
        blocks,
        sizes=[len(block) for block in blocks],
        unit="draws",
        n_jobs=options.n_jobs,
        progress=options.progress,
        prefer="threads",
    )
    by_block = [result for _, result in sorted(finished, key=lambda done: done[0])]
    of_targets = [
        TargetDraws(
            np.vstack([part.parameters for part in parts]),
            [np.vstack(sums) for sums in zip(*(part.sums for part in parts), strict=True)],
        )
        for parts in zip(*(of_targets for of_targets, _ in by_block), strict=True)
    ]
    if not pairs:
        return of_targets, None
    sample = np.vstack([of_working.sample for _, of_working in by_block])
    cohort = np.vstack([of_working.cohort for _, of_working in by_block])
    return of_targets, WorkingDraws(sample, cohort)


def _in_single_precision(values: Floats) -> tuple[Floats, Floats]:
    """The values in single precision, divided by a scale for each column; and those scales."""
    scale = np.maximum(values.max(axis=0), -values.min(axis=0)) + 1e-300
    return np.divide(values, scale, out=np.empty(values.shape, np.float32)), scale


_AnyRefit = Refit | PartialRefit


def _refit(solution: Solution) -> _AnyRefit:
    return PartialRefit(solution) if isinstance(solution, PartialSolution) else Refit(solution)


@dataclass(frozen=True)
class _Refits:
    """All that a worker needs to solve a block of draws."""

    targets: list[tuple[_AnyRefit, list[tuple[Floats, Floats]]]]  # each with its subjects' values
    working: list[tuple[WorkingPair, _AnyRefit, _AnyRefit]]  # on the sample, and on the cohort
    sampling: Sampling
    seed: int

    def solve(self, draws: range) -> tuple[list[TargetDraws], WorkingDraws]:
        drawn = _multipliers_of(self.sampling, self.seed, draws)

        def on_sample(refit: _AnyRefit) -> Floats:
            return refit.solve(self.sampling.perturb(drawn, refit.solution.layout.rows))

        def on_cohort(refit: _AnyRefit) -> Floats:
            return refit.solve(self.sampling.perturb_whole(drawn, refit.solution.layout.rows))

        nothing = np.empty((len(draws), 0))
        working = WorkingDraws(
            np.hstack([nothing, *(p.features(on_sample(own)) for p, own, _ in self.working)]),
            np.hstack([nothing, *(p.features(on_cohort(own)) for p, _, own in self.working)]),
        )
        parameters = [on_sample(refit) for refit, _ in self.targets]
        drawn -= 1
        drawn = self.sampling.times_root_count(drawn)
        targets = [
            TargetDraws(own, [drawn.T @ matrix * scale for matrix, scale in values])
            for own, (_, values) in zip(parameters, self.targets, strict=True)
        ]
        return targets, working
