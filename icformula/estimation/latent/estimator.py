"""The likelihood estimator: its standard errors, its draws, and its agreement with the update."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from icformula.cohort.cohort import Cohort
from icformula.cohort.slips import Slip
from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution, scaled_pinv
from icformula.errors import quote
from icformula.estimation.baseline_checks import small_strata_cautions
from icformula.estimation.cautions import support_cautions
from icformula.estimation.latent.agreement import covariance_of_difference
from icformula.estimation.latent.fitting import LatentFit, fit_latent
from icformula.estimation.latent.solution import LatentSolution
from icformula.estimation.shared_fits import SharedFits
from icformula.formula.encoding import ModelMatrix
from icformula.inference.bootstrap import linear_draws
from icformula.inference.control_variates import steady_draws
from icformula.inference.estimators import Estimate, Inference
from icformula.inference.linearisation import Influence
from icformula.inference.options import Options
from icformula.inference.reliability import Reliability, assess
from icformula.utils.arrays import Floats, Mask

PARTING = 0.05  # the p-value of the test of agreement


@dataclass(frozen=True)
class LikelihoodEstimator:
    estimate: Estimate
    doubt: Floats
    withheld: Mask
    difference: Floats  # from the best weighted estimator, in the covariates' own units
    covariance: Floats  # of that difference
    description: str
    cautions: list[str]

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
        scores @ solution.joint_inverse[solution.own].T, solution.layout.rows
    )
    inflation = solution.inflation(sampling) if small_sample else np.ones((len(values), 1))
    return Influence(values, np.sqrt(inflation))


def likelihood_estimator(
    shared: SharedFits,
    matrix: ModelMatrix,
    ipw: Solution,
    slips: Sequence[Slip],
    weighted: tuple[Inference, Reliability],
    options: Options,
) -> LikelihoodEstimator:
    cohort, (inference, of_sample) = shared.cohort, weighted
    sampling, fit = cohort.plan.sampling, fit_latent(shared, matrix, ipw)
    solution, terms, to_units = fit.solution, slice(ipw.n_terms), ipw.scaling.matrix
    influence = latent_influence(solution, sampling, options.small_sample)
    sandwich = Inference([Estimate(solution.parameters, influence.covariance())])

    codes = [own for own in slips if own.is_code and own.cells(fit.matrix).any()]
    suspects = [own.rows[solution.layout.rows] for own in codes]
    sandwich, reliability = assess(
        solution, sandwich, sampling.census(), suspects, options.small_sample, of_sample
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
    own, own_covariance = estimate.coefficients(ipw.scaling)

    table = np.array([[own], [np.sqrt(own_covariance.diagonal())]])
    notes = small_strata_cautions(solution, matrix.names, table)
    if (withheld & ~of_sample.withheld[-1]).any():
        notes += support_cautions(reliability, fit.matrix, solution, cohort)
    notes = [f"In the full likelihood: {note}" for note in notes]
    difference, notes = own - coefficients, notes + _grouping_cautions(fit, cohort)
    result = LikelihoodEstimator(
        estimate, reliability.doubt, withheld, difference, covariance, fit.description, notes
    )
    return replace(result, cautions=notes + _parting_cautions(result, shared))


def _grouping_cautions(fit: LatentFit, cohort: Cohort) -> list[str]:
    assert cohort.predictors is not None
    known = {*fit.matrix.encoding.kinds, *cohort.formula.response.time_variables}
    auxiliaries = [name for name in cohort.predictors.encoding.kinds if name not in known]
    if not (fit.is_grouped and auxiliaries):
        return []
    return [
        "The target has the variable of latent() in groups. If the risk also changes within a "
        f"group, then {quote(auxiliaries)} says more about the event, and the likelihood "
        "overstates the ratios. Report the update for groups, or use a spline in their place."
    ]


def _parting_cautions(result: LikelihoodEstimator, shared: SharedFits) -> list[str]:
    statistic, df, p_value = result.agreement
    if not p_value < PARTING:
        return []
    other = "the update" if shared.working else "IPW"
    return [
        f"The likelihood estimate differs from {other} by more than sampling explains "
        f"(chi-square {statistic:.1f} on {df} df, p = {p_value:.2g}). One of its assumptions "
        "may fail: the model in latent(), the target model, that auxiliaries say nothing more "
        f"about the event, or that no other variable decided the sampling. Report {other}."
    ]
