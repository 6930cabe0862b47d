"""The weighted bootstrap, from section 4 of the paper.

A draw gives each subject a multiplier u from Exp(1). It refits the target and each working model to
the sample with the weights u w, and each working model to the cohort with the weights u.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution
from icformula.inference.multipliers import multipliers_of
from icformula.inference.options import Options
from icformula.inference.refits import AnyRefit, refit
from icformula.inference.unsampled import Unsampled
from icformula.inference.working import Working, WorkingPair
from icformula.utils.arrays import Floats, Mask
from icformula.utils.parallel import run_tasks

_BLOCK_CELLS = 2**22  # multipliers, or Hessian entries, that a block of draws aims to hold
_BLOCK_WIDTHS = (32, 512)


@dataclass(frozen=True)
class Summand:
    """Values for each subject and parameter, which a draw adds up in single precision."""

    sampled: Floats  # the values of the sampled subjects, divided by `scale`
    scale: Floats
    loadings: Floats  # those of the others, as in unsampled.py

    @classmethod
    def of(cls, sampled: Floats, loadings: Floats) -> Summand:
        return cls(*_in_single_precision(sampled), loadings)

    def total(self, sampled_weights: Floats, unsampled_sums: Floats) -> Floats:
        of_sample = np.dot(self.sampled.T, sampled_weights).T * self.scale
        return of_sample + unsampled_sums @ self.loadings


@dataclass(frozen=True)
class TargetDraws:
    """Arrays with one row per draw."""

    parameters: Floats
    sums: list[Floats]  # of each summand, weighted by multiplier - 1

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


def linear_draws(influence: Floats, sampling: Sampling, options: Options) -> Floats:
    """The first-order changes of an estimate, under the multipliers of `bootstrap`'s draws."""
    (values, scale), width = _in_single_precision(influence), max(_BLOCK_CELLS // len(influence), 1)
    blocks = (range(k, min(k + width, options.draws)) for k in range(0, options.draws, width))
    changes = (
        sampling.times_root_count(multipliers_of(sampling, options.seed, block) - 1)
        for block in blocks
    )
    return np.vstack([change.T @ values for change in changes]) * scale


def bootstrap(
    targets: Sequence[Solution],
    summands: Sequence[Sequence[Summand]],
    unsampled: Unsampled,
    working: Working | None,
    options: Options,
) -> tuple[list[TargetDraws], WorkingDraws | None]:
    """Refit every model in each draw. Each target also has `summands` to be added up."""
    sampling = unsampled.sampling
    ready = partial(refit, sampling=sampling, gain=options.gain)
    pairs = [] if working is None else working.pairs
    solutions = [*targets, *(solution for pair in pairs for solution in (pair.sample, pair.cohort))]
    # Blocks depend on the problem alone, so the number of workers cannot change a result.
    cells = max(
        len(sampling.subject), *(4 * len(solution.parameters) ** 2 for solution in solutions)
    )
    width = int(np.clip(_BLOCK_CELLS // cells, *_BLOCK_WIDTHS))
    blocks = [range(k, min(k + width, options.draws)) for k in range(0, options.draws, width)]
    refits = _Refits(
        [(ready(t), to_sum) for t, to_sum in zip(targets, summands, strict=True)],
        [(pair, ready(pair.sample), ready(pair.cohort)) for pair in pairs],
        unsampled,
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
    return np.divide(values, scale, out=np.empty_like(values, np.float32)), scale


@dataclass(frozen=True)
class _Refits:
    """All that a worker needs to solve a block of draws."""

    targets: list[tuple[AnyRefit, Sequence[Summand]]]
    working: list[tuple[WorkingPair, AnyRefit, AnyRefit]]  # on the sample, and on the cohort
    unsampled: Unsampled
    seed: int

    def solve(self, draws: range) -> tuple[list[TargetDraws], WorkingDraws]:
        sampling = self.unsampled.sampling
        drawn = multipliers_of(sampling, self.seed, draws)

        weights = sampling.perturb(drawn, sampling.sampled_rows)

        def on_sample(model: AnyRefit) -> Floats:
            places = np.searchsorted(sampling.sampled_rows, model.solution.layout.rows)
            of_model = weights.take(places, axis=0)
            if (factors := model.solution.gap_factors) is not None:
                of_model *= factors.actual[:, None]
            indirect = model.solution.indirect_influence  # which a refit does not repeat
            return model.solve(of_model) + (0 if indirect is None else of_model.T @ indirect)

        def on_cohort(model: AnyRefit) -> Floats:
            return model.solve(sampling.perturb_whole(drawn, model.solution.layout.rows))

        nothing = np.empty((len(draws), 0))
        working = WorkingDraws(
            np.hstack([nothing, *(p.features(on_sample(model)) for p, model, _ in self.working)]),
            np.hstack([nothing, *(p.features(on_cohort(model)) for p, _, model in self.working)]),
        )
        parameters = [on_sample(model) for model, _ in self.targets]
        drawn -= 1
        drawn = sampling.times_root_count(drawn)
        parts = drawn.take(sampling.sampled_subjects, axis=0), self.unsampled.total(drawn)
        targets = [
            TargetDraws(drawn_parameters, [summand.total(*parts) for summand in summands])
            for drawn_parameters, (_, summands) in zip(parameters, self.targets, strict=True)
        ]
        return targets, working
