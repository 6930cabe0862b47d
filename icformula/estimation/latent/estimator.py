"""The likelihood estimator: its standard errors, its draws, and its agreement with the update."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from icformula.design.sampling import Sampling
from icformula.engine.solution import scaled_pinv
from icformula.estimation.baseline_checks import refuse_small_strata
from icformula.estimation.fits import Fits
from icformula.estimation.latent.agreement import covariance_of_difference
from icformula.estimation.latent.fitting import LatentFit
from icformula.estimation.latent.solution import LatentSolution
from icformula.inference.bootstrap import linear_draws
from icformula.inference.control_variates import steady_draws
from icformula.inference.estimators import Estimate, Inference
from icformula.inference.linearisation import Influence
from icformula.inference.options import Options
from icformula.inference.reliability import Reliability, assess
from icformula.utils.arrays import Floats, Mask


@dataclass(frozen=True)
class LikelihoodEstimator:
    estimate: Estimate
    fit: LatentFit
    reliability: Reliability
    withheld: Mask
    difference: Floats  # from the best weighted estimator, in the covariates' own units
    covariance: Floats  # of that difference

    @property
    def agreement(self) -> tuple[float, int, float]:
        """Chi-square, degrees of freedom and p-value, over the coefficients that have intervals."""
        given = ~np.isnan(self.covariance.diagonal())
        difference, df = self.difference[given], int(given.sum())
        statistic = float(
            difference @ scaled_pinv(self.covariance[np.ix_(given, given)]) @ difference
        )
        return statistic, df, float(chdtrc(df, statistic))


def latent_influence(solution: LatentSolution, sampling: Sampling, small_sample: bool) -> Influence:
    """On the target's parameters. The correction is that of any fit to the whole cohort."""
    with np.errstate(all="ignore"):
        scores = solution.joint.scores(solution.joint_parameters)
    values = sampling.whole_influence(
        scores @ solution.joint_inverse[solution.target_positions].T, solution.layout.rows
    )
    inflation = solution.inflation(sampling) if small_sample else np.ones((len(values), 1))
    return Influence(values, np.sqrt(inflation))


def likelihood_estimator(
    fits: Fits, inference: Inference, of_sample: Reliability, options: Options
) -> LikelihoodEstimator:
    """`inference` and `of_sample` are those of the weighted estimators."""
    shared, ipw, fit, sampling = fits.shared, fits.target, fits.latent, fits.shared.cohort.sampling
    assert fit is not None
    refuse_small_strata(fit.solution, np.ones((1, fit.solution.n_terms)))
    solution, terms, to_units = fit.solution, slice(ipw.n_terms), ipw.scaling.matrix
    influence = latent_influence(solution, sampling, options.small_sample)
    sandwich = Inference([Estimate(solution.parameters, influence.covariance())])

    sandwich, reliability = assess(
        solution, sandwich, sampling.fully_measured(), options, of_sample
    )
    (estimate,), (withheld,) = sandwich.estimates, reliability.withheld | of_sample.withheld[-1]
    if inference.converged is not None:
        linear = linear_draws(influence.corrected[:, terms], sampling, options)[inference.converged]
        draws = steady_draws(linear, linear, estimate.covariance[terms, terms], ipw.n_terms)
        estimate = replace(estimate, draws=draws - draws.mean(axis=0) + estimate.parameters[terms])

    coefficients, _ = inference.estimates[-1].coefficients(ipw.scaling)
    covariance = (
        to_units @ covariance_of_difference(solution, influence.values, ipw, shared) @ to_units.T
    )
    covariance[withheld] = covariance[:, withheld] = np.nan
    difference = estimate.coefficients(ipw.scaling)[0] - coefficients
    return LikelihoodEstimator(estimate, fit, reliability, withheld, difference, covariance)
