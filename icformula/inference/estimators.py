"""From point estimates to the IPW and update estimators with their covariances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.scaling import Scaling
from icformula.engine.solution import Solution
from icformula.errors import ArgumentError, ConvergenceError
from icformula.inference.bootstrap import Summand, TargetDraws, WorkingDraws, bootstrap
from icformula.inference.control_variates import steady_draws
from icformula.inference.linearisation import Linearisation, Lineariser, SplitInfluence
from icformula.inference.options import Options
from icformula.inference.unsampled import Unsampled
from icformula.inference.update import Gain, estimate_gain, update
from icformula.inference.working import Working
from icformula.utils.arrays import Floats, Mask

_SPARE_DRAWS = 3  # beyond one for each working feature; with fewer the variance is infinite


@dataclass(frozen=True)
class Estimate:
    """Standardised coefficients, then baseline increments."""

    parameters: Floats
    covariance: Floats
    draws: Floats | None = None

    @classmethod
    def from_draws(cls, parameters: Floats, draws: Floats) -> Estimate:
        return cls(parameters, _covariance(draws, draws), draws)

    def coefficients(self, scaling: Scaling) -> tuple[Floats, Floats]:
        """The coefficients and their covariance, in the covariates' own units."""
        matrix, terms = scaling.matrix, slice(len(scaling.matrix))
        return matrix @ self.parameters[terms], matrix @ self.covariance[terms, terms] @ matrix.T


@dataclass(frozen=True)
class Inference:
    # The IPW estimator, or the MLE of a fully measured cohort; then, if there is one, the update.
    estimates: list[Estimate]
    gain: Gain | None = None
    converged: Mask | None = None  # of each draw
    working_draws: WorkingDraws | None = None  # those that converged
    widened: tuple[int, ...] = ()  # the coefficients that tails.py gave more variance
    is_model_based: bool = False  # as for matched sets

    @property
    def n_failed(self) -> int:
        return 0 if self.converged is None else int(np.sum(~self.converged))


def infer(
    targets: Sequence[Solution], working: Working | None, sampling: Sampling, options: Options
) -> list[Inference | ConvergenceError]:
    """The estimates and covariances of several targets that share their working models.

    The sandwich is always computed first, since it gives the estimates and the gain. The bootstrap,
    if it is asked for, then refits all the models together, with the same multipliers.

    There is one result for each target, in the same order. A target with too many failed draws gets
    an error in place of its result, so that it does not stop the others.
    """
    if options.resamples and options.draws < (needed := _fewest_draws(working)):
        raise ArgumentError(
            f"draws={options.draws} cannot show the spread of this update, which needs at least "
            f'{needed} and does well with {25 * needed}. Raise draws, or pass variance="sandwich".'
        )
    sandwiches, summands, unsampled = _linear_parts(targets, working, sampling, options)
    if not options.resamples:
        return list(sandwiches)
    by_target, working_draws = bootstrap(targets, summands, unsampled, working, options)
    return [
        _from_draws(target, sandwich, draws, working, working_draws, options)
        for target, sandwich, draws in zip(targets, sandwiches, by_target, strict=True)
    ]


def _linear_parts(
    targets: Sequence[Solution], working: Working | None, sampling: Sampling, options: Options
) -> tuple[list[Inference], list[list[Summand]], Unsampled]:
    """Each target's sandwich, and what any draws add up. The influences are then let go."""
    lineariser = Lineariser(working, sampling, options.small_sample)
    sandwiches, summands, unsampled = [], [], lineariser.unsampled
    for target in targets:
        linear = lineariser.linearise(target)
        sandwiches.append(_sandwich(target, linear, working))
        summands.append(
            [_to_sum(influence, options) for influence in linear.estimators if options.resamples]
        )
    if options.gain == "draws":
        unsampled = replace(unsampled, factors=lineariser.gain_inflation - 1)
    return sandwiches, summands, unsampled


def _sandwich(target: Solution, linear: Linearisation, working: Working | None) -> Inference:
    """The estimates, with their covariances from the influence functions alone."""
    parameters = [target.parameters]
    if working is not None and linear.gain is not None:
        parameters.append(update(target, linear.gain, working))
    covariances = [influence.covariance() for influence in linear.estimators]
    return Inference(list(map(Estimate, parameters, covariances)), linear.gain)


def _to_sum(influence: SplitInfluence, options: Options) -> Summand:
    """The values that a draw adds up over the subjects, with the weights multiplier - 1.

    With gain="influence", the sum is the draw's linear part, which `steady_draws` needs. With
    gain="draws", it is what the small-sample correction adds to that linear part.
    """
    sampled, loadings = influence.sampled, influence.loadings
    if options.gain == "influence":
        return Summand.of(sampled.values, loadings)
    is_inflated = np.any(influence.unsampled.factors != 1)
    return Summand.of(sampled.values * (sampled.inflation - 1), loadings * is_inflated)


def _from_draws(
    target: Solution,
    sandwich: Inference,
    draws: TargetDraws,
    working: Working | None,
    working_draws: WorkingDraws | None,
    options: Options,
) -> Inference | ConvergenceError:
    """Leave out the draws in which any fit failed, and find the covariances from the rest."""
    total = draws.parameters.sum(axis=1)  # NaN in a draw with a failed fit
    if working_draws is not None:
        total += working_draws.difference.sum(axis=1)
    converged = np.isfinite(total)
    if converged.sum() < max(_fewest_draws(working), options.draws / 2):
        return ConvergenceError(
            f"{np.sum(~converged):,} of {options.draws:,} bootstrap draws did not converge. "
            'Simplify the model or its baseline, or pass variance="sandwich".'
        )
    working_draws = working_draws.only(converged) if working_draws else None
    inference = replace(sandwich, converged=converged, working_draws=working_draws)
    if options.gain == "draws":
        return _with_gain_from_draws(inference, target, draws.only(converged), working, options)
    return _with_gain_from_influence(inference, target, draws.only(converged))


def _with_gain_from_influence(
    sandwich: Inference, target: Solution, draws: TargetDraws
) -> Inference:
    """The draws give only the covariances. The estimates and the gain stay those of `sandwich`.

    So the estimates depend on neither the seed nor the order of the rows.
    """
    by_estimator = [draws.parameters]
    if sandwich.working_draws is not None and sandwich.gain is not None:
        shifts = sandwich.working_draws.difference @ sandwich.gain.matrix.T
        by_estimator.append(draws.parameters - shifts)
    estimates = []
    for estimate, drawn, linear in zip(sandwich.estimates, by_estimator, draws.sums, strict=True):
        steadied = steady_draws(drawn, linear, estimate.covariance, target.n_terms)
        steadied += estimate.parameters - steadied.mean(axis=0)
        estimates.append(Estimate.from_draws(estimate.parameters, steadied))
    return replace(sandwich, estimates=estimates)


def _with_gain_from_draws(
    sandwich: Inference,
    target: Solution,
    draws: TargetDraws,
    working: Working | None,
    options: Options,
) -> Inference:
    """The procedure of section 4 of the paper: Sigma is the covariance over the draws.

    The gain is then fitted to these same B draws, with q working terms. So their residuals vary
    less than those of new draws would, and the gain's Monte Carlo error adds further variance. The
    small-sample correction therefore also multiplies the update's variance by

        (B - 1)(B - 2) / ((B - 1 - q)(B - 2 - q)).
    """
    direct_correction, update_correction = draws.sums[0], draws.sums[-1]
    direct = Estimate.from_draws(target.parameters, draws.parameters + direct_correction)
    if working is None or sandwich.working_draws is None:
        return replace(sandwich, estimates=[direct])
    drawn, differences = draws.parameters, sandwich.working_draws.difference
    pairs = [(drawn, drawn), (drawn, differences), (differences, differences)]
    sigma11, sigma12, sigma22 = (_covariance(*pair) for pair in pairs)
    gain = estimate_gain(sigma11, sigma12, sigma22, working, target.n_terms)
    residuals = drawn - differences @ gain.matrix.T
    if options.small_sample:
        count, spare = len(drawn), len(drawn) - gain.rank
        residuals *= np.sqrt((count - 1) / (spare - 1) * (count - 2) / (spare - 2))
        residuals += update_correction
    parameters = update(target, gain, working)
    residuals += parameters - residuals.mean(axis=0)
    updated = Estimate.from_draws(parameters, residuals)
    return replace(sandwich, estimates=[direct, updated], gain=gain)


def _fewest_draws(working: Working | None) -> int:
    return 2 if working is None else len(working.is_term) + _SPARE_DRAWS


def _covariance(left: Floats, right: Floats) -> Floats:
    return (left - left.mean(axis=0)).T @ (right - right.mean(axis=0)) / (len(left) - 1)
