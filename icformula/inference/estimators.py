"""From point estimates to the IPW and update estimators with their covariances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icformula.arrays import Floats, Mask
from icformula.design.sampling import Sampling
from icformula.engine.fitting import Solution
from icformula.engine.scaling import Scaling
from icformula.errors import ArgumentError, ConvergenceError, check_choice, check_count
from icformula.inference.bootstrap import Refit, bootstrap
from icformula.inference.influence import fit_leverage, inflate, subject_influence
from icformula.inference.update import Gain, estimate_gain, keep_monotone
from icformula.inference.working import Working
from icformula.limits import MAX_DRAWS, MAX_SEED
from icformula.parallel import check_jobs

_SPARE_DRAWS = 3  # beyond one for each working feature; with fewer the variance is infinite


@dataclass(frozen=True)
class Options:
    draws: int
    seed: int
    variance: str
    small_sample: bool
    n_jobs: int | None = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        check_choice("variance", self.variance, ["bootstrap", "sandwich"])
        check_count("draws", self.draws, 2 if self.resamples else 0, MAX_DRAWS)
        check_count("seed", self.seed, 0, MAX_SEED)
        check_jobs(self.n_jobs)
        if not isinstance(self.small_sample, bool | np.bool_):
            raise ArgumentError(f"small_sample must be True or False, not {self.small_sample!r}.")

    @property
    def resamples(self) -> bool:
        return self.variance == "bootstrap"


@dataclass(frozen=True)
class Estimate:
    """Standardised coefficients, then baseline increments."""

    parameters: Floats
    covariance: Floats
    draws: Floats | None = None

    def coefficients(self, scaling: Scaling) -> tuple[Floats, Floats]:
        """The coefficients and their covariance, in the covariates' own units."""
        matrix, terms = scaling.matrix, slice(len(scaling.matrix))
        return matrix @ self.parameters[terms], matrix @ self.covariance[terms, terms] @ matrix.T


@dataclass(frozen=True)
class Inference:
    direct: Estimate  # the IPW estimator, or the MLE of a fully measured cohort
    updated: Estimate | None = None
    gain: Gain | None = None
    converged: Mask | None = None  # of each draw
    working_draws: tuple[Floats, Floats] | None = None  # sample, cohort

    @property
    def estimates(self) -> list[Estimate]:
        """The best last."""
        return [self.direct, self.updated] if self.updated else [self.direct]

    @property
    def n_failed(self) -> int:
        return 0 if self.converged is None else int(np.sum(~self.converged))

    def table(self, scaling: Scaling) -> Floats:
        """Coefficients, then standard errors, each by estimator and term."""
        values, covariances = zip(*(e.coefficients(scaling) for e in self.estimates), strict=True)
        return np.array([values, np.sqrt(np.einsum("eii->ei", np.array(covariances)))])


@dataclass(frozen=True)
class Linearisation:
    """Each subject's influence on the estimators, and the factors that correct it for leverage."""

    direct: Floats
    direct_inflation: Floats
    gain: Gain | None = None
    updated: Floats | None = None
    updated_inflation: Floats | None = None

    def parts(self) -> list[tuple[Floats, Floats]]:
        """Influence and inflation for the direct estimator and then, if any, for the update."""
        parts = [(self.direct, self.direct_inflation)]
        if self.updated is not None and self.updated_inflation is not None:
            parts.append((self.updated, self.updated_inflation))
        return parts


def linearise(
    target: Solution, working: Working | None, sampling: Sampling, small_sample: bool
) -> Linearisation:
    """With `small_sample`, undo the shrinking of residuals that fitting causes.

    The fit and any estimated fraction shrink a squared influence by 1 - leverage (HC2). The gain
    does too, and its own error adds as much again, so its factor is squared (HC3).
    """
    direct = subject_influence(target, sampling)
    inflation = np.ones((len(direct), 1))
    if small_sample:
        inflation = np.sqrt(inflate(fit_leverage(target, sampling)) * inflate(sampling.leverage))
    if working is None:
        return Linearisation(direct, inflation)
    blocks = direct.T @ direct, direct.T @ working.influence, working.covariance
    gain = estimate_gain(*blocks, working, target.n_terms)
    updated = working.influence @ -gain.matrix.T
    updated += direct
    further = inflate(working.leverage) if small_sample else 1.0
    return Linearisation(direct, inflation, gain, updated, inflation * further)


def infer(
    targets: Sequence[Solution], working: Working | None, sampling: Sampling, options: Options
) -> list[Inference | ConvergenceError]:
    """Infer for several target models that share their working models and multipliers."""
    if not options.resamples:
        return [_sandwich(target, working, sampling, options.small_sample) for target in targets]

    if options.draws < (needed := _fewest_draws(working)):
        raise ArgumentError(
            f"draws={options.draws} cannot estimate the update's gain, which needs at least "
            f'{needed} and does well with {25 * needed}. Raise draws, or pass variance="sandwich".'
        )
    pairs = [] if working is None else working.pairs
    refits = [Refit(target, weighted=True) for target in targets]
    for pair in pairs:
        refits += [Refit(pair.sample, weighted=True), Refit(pair.cohort, weighted=False)]
    corrections = [
        (influence * (inflation - 1)).astype(np.float32)
        for target in (targets if options.small_sample else [])
        for influence, inflation in linearise(target, working, sampling, True).parts()
    ]
    drawn = bootstrap(
        refits,
        corrections,
        sampling,
        draws=options.draws,
        seed=options.seed,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    working_draws = None
    if pairs:
        sample, cohort = (
            np.hstack(
                [p.features(d) for p, d in zip(pairs, drawn.parameters[first::2], strict=True)]
            )
            for first in (len(targets), len(targets) + 1)
        )
        working_draws = sample, cohort
    each = len(corrections) // len(targets)
    return [
        _from_draws(
            target,
            drawn.parameters[i],
            drawn.sums[each * i : each * (i + 1)],
            working,
            working_draws,
        )
        for i, target in enumerate(targets)
    ]


def _sandwich(
    target: Solution, working: Working | None, sampling: Sampling, small_sample: bool
) -> Inference:
    linear = linearise(target, working, sampling, small_sample)
    covariances = []
    for influence, inflation in linear.parts():
        influence *= inflation
        covariances.append(influence.T @ influence)
    direct = Estimate(target.parameters, covariances[0])
    if working is None or linear.gain is None:
        return Inference(direct)
    updated = Estimate(_update(target, linear.gain, working), covariances[1])
    return Inference(direct, updated, linear.gain)


def _from_draws(
    target: Solution,
    draws: Floats,
    corrections: list[Floats],
    working: Working | None,
    working_draws: tuple[Floats, Floats] | None,
) -> Inference | ConvergenceError:
    converged = np.isfinite(np.hstack([draws, *(working_draws or [])]).sum(axis=1))
    count = int(converged.sum())
    if count < max(_fewest_draws(working), len(draws) / 2):
        return ConvergenceError(
            f"{len(draws) - count:,} of {len(draws):,} bootstrap draws did not converge. Simplify "
            'the model or its baseline, or pass variance="sandwich".'
        )
    draws, corrections = draws[converged], [c[converged] for c in corrections]
    direct_draws = draws + corrections[0] if corrections else draws
    direct = Estimate(target.parameters, _covariance(direct_draws, direct_draws), direct_draws)
    if working is None or working_draws is None:
        return Inference(direct, converged=converged)

    sample, cohort = working_draws[0][converged], working_draws[1][converged]
    differences = sample - cohort
    blocks = [(draws, draws), (draws, differences), (differences, differences)]
    sigma11, sigma12, sigma22 = (_covariance(*block) for block in blocks)
    gain = estimate_gain(sigma11, sigma12, sigma22, working, target.n_terms)
    residuals = draws - differences @ gain.matrix.T
    if corrections:
        # The gain was fitted to these same draws: they understate the spread that it leaves, and
        # its Monte Carlo error adds some more.
        spare = count - gain.rank
        residuals *= np.sqrt((count - 1) / (spare - 1) * (count - 2) / (spare - 2))
        residuals += corrections[1]
    parameters = _update(target, gain, working)
    residuals += parameters - residuals.mean(axis=0)
    updated = Estimate(parameters, _covariance(residuals, residuals), residuals)
    return Inference(direct, updated, gain, converged, (sample, cohort))


def _fewest_draws(working: Working | None) -> int:
    return 2 if working is None else len(working.is_term) + _SPARE_DRAWS


def _update(target: Solution, gain: Gain, working: Working) -> Floats:
    moved = target.parameters - gain.matrix @ working.difference
    return keep_monotone(moved, target.parameters, target.n_terms, target.layout.basis)


def _covariance(left: Floats, right: Floats) -> Floats:
    return (left - left.mean(axis=0)).T @ (right - right.mean(axis=0)) / (len(left) - 1)
