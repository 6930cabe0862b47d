"""What the cheap variables say about each subject's unmeasured value.

An *unknown* is the one factor through which an expensive variable enters the target model, such as
X or log(X). It is binary, or else a measurement in standard deviations from the cohort's mean.
Given the cheap variables, the first follows a logistic regression, and the second a normal one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

from icformula import combinations
from icformula.allocation.guesses import Guesses
from icformula.cohort.cohort import Cohort
from icformula.engine.covariates import Covariates
from icformula.errors import ArgumentError, FormulaError, IcformulaError, name_rows, quote, suggest
from icformula.estimation.taming import wild_columns
from icformula.estimation.treatments import Treatment, treated
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import Factor, Terms
from icformula.limits import MAX_UNKNOWNS
from icformula.tables.weighted import weighted_sd
from icformula.utils.arrays import Floats

_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Unknown:
    name: str
    expected: Floats  # each subject's mean, or chance of a 1
    spread: float | None  # the standard deviation around that mean. None if it is binary
    description: str
    # The share of its variance that auxiliaries will predict, in a way that is not yet known.
    predictable: float = 0.0

    def nodes(self, count: int) -> list[tuple[Floats, Floats]]:
        """Some values for each subject, and their chances: Gauss and Hermite's, or 0 and 1."""
        ones = np.ones(len(self.expected))
        if self.spread is None:
            return [(0 * ones, 1 - self.expected), (ones, self.expected)]
        points, weights = hermegauss(count)
        return [
            (self.expected + self.spread * point, weight * ones)
            for point, weight in zip(points, weights / weights.sum(), strict=True)
        ]


def expensive_factors(cohort: Cohort) -> list[Factor]:
    target, expensive = cohort.formula.target, set(cohort.expensive)
    factors = [factor for factor in target.factors() if expensive & set(factor.values())]
    for name in cohort.expensive:
        using = [factor for factor in factors if name in factor.values()]
        if len(using) != 1 or using[0] in (*target.strata, *target.offsets):
            raise _not_one_column(name)
    with_them = [f for term in target.terms if set(term) & set(factors) for f in term]
    if any(f.breaks for f in with_them) or any(
        name in cohort.changing for factor in factors for name in factor.values()
    ):
        combinations.refuse_combinations({combinations.ALLOCATE, combinations.EXPENSIVE_CHANGES})
    if len(factors) > MAX_UNKNOWNS:
        raise FormulaError(
            f"The formula has {len(factors)} expensive variables; allocate() takes at most "
            f"{MAX_UNKNOWNS}. Plan for those that matter most. The sample serves the others too."
        )
    return factors


def with_factors_as_columns(terms: Terms, factors: Sequence[Factor]) -> Terms:
    """Each of the factors is then read from a column that has its name, such as "log(X)"."""
    plain = {factor: Factor(factor.text, "lookup") for factor in factors}
    return replace(terms, terms=tuple(tuple(plain.get(f, f) for f in t) for t in terms.terms))


def tamed(matrix: ModelMatrix) -> Covariates:
    """With normal scores for wild columns, as in a fit's working model."""
    wild = wild_columns(matrix.covariates, None)
    ranking = [Treatment(matrix.names[k], "normal scores", "wild") for k in wild]
    return treated(matrix.covariates, matrix.names, ranking, None)


def guessed(cohort: Cohort, factor: Factor, factors: Sequence[Factor], guesses: Guesses) -> Unknown:
    """With the stated correlations. Other cheap variables say nothing more about it."""
    prevalence = guesses.prevalence_of(factor, factors) or _implied_prevalence(cohort, factor)
    stated, predictable = guesses.correlation_of(factor, factors), 0.0
    if isinstance(stated, Mapping):
        cheap, correlations = [Factor(name, "lookup") for name in stated], list(stated.values())
        added = [*cohort.expensive, *(cohort.design.sampling_columns() if cohort.design else ())]
        known = [name for name in cohort.table.names if name not in added]
        for name in (name for name in stated if name not in known):
            raise ArgumentError(
                f"In correlation=, '{name}' is no cheap column. For a transformed one, add it to "
                f"the table first. {suggest(name, known)}"
            )
        for name in (name for name in stated if cohort.table.missing(name).any()):
            raise ArgumentError(
                f"In correlation=, '{name}' is missing in "
                f"{name_rows(cohort.table.missing(name), cohort.table.labels)}. Leave it out."
            )
    else:
        cheap, correlations = auxiliaries(cohort, factor), [stated or 0.0]
        if cheap and stated is None:
            raise ArgumentError(
                f"Guess how well {quote(cheap, 3)} will predict '{factor}', as in correlation=0.5."
            )
    is_direct = bool(cheap) and (isinstance(stated, Mapping) or not predictors(cohort, factor))
    columns = _standardised(cohort, [cohort.matrix(_alone(cheap))] if is_direct else [])
    if not cheap:
        correlations, relation = [], "no auxiliary"
    elif columns.shape[1] == len(correlations):
        pairs = zip(correlations, cheap, strict=True)
        relation = "correlation " + ", ".join(f"{r:g} with {name}" for r, name in pairs)
    elif isinstance(stated, Mapping):
        raise ArgumentError(
            f"In correlation=, each of {quote(stated)} must be a number or have two levels."
        )
    else:
        relation = f"correlation {stated:g} with its prediction from {quote(cheap, 3)}"
        columns, correlations, predictable = columns[:, :0], [], correlations[0] ** 2

    shares = _shares(cohort)
    slopes = np.linalg.lstsq((columns.T * shares) @ columns, np.array(correlations))[0]
    fitted = columns @ slopes
    expected: Floats | None = fitted if shares @ fitted**2 < 1 else None
    if expected is not None and prevalence is not None:
        # A logistic regression on these has the same mean and covariances as they have.
        linear = prevalence + np.sqrt(prevalence * (1 - prevalence)) * fitted
        expected = _logistic(columns, linear, shares, penalty=0)
    if expected is None:
        raise ArgumentError(
            f"'{factor}' cannot have the {relation}"
            + (f", and the prevalence {prevalence:g}" if prevalence else "")
            + ". Guess a weaker correlation."
        )
    spread = None if prevalence else float(np.sqrt(1 - shares @ fitted**2))
    kind = f"binary, with prevalence {prevalence:.3g}" if prevalence else "a normal measurement"
    if prevalence and (stand_in := _stand_in(cohort, factor)) is not None:
        kind += _level_compared(cohort.matrix(_alone([stand_in])))
    if predictable and cohort.formula.target.without(cohort.expensive).terms:
        relation += "; not confounded by the other terms"
    return Unknown(factor.text, expected, spread, f"{kind}; {relation}", predictable)


def _level_compared(matrix: ModelMatrix) -> str:
    """Of a factor with two levels, the one whose prevalence and ratio are meant."""
    levels = next(iter(matrix.encoding.levels.values()), [])
    if len(levels) != 2:
        return ""
    reference, other = sorted(levels, key=lambda level: f"[T.{level}]" in matrix.names[0])
    return f" of '{other}', which the ratio compares with '{reference}'"


def estimated(cohort: Cohort, factor: Factor) -> tuple[Unknown, Floats]:
    """From a first wave. Also its value in each row, which is NaN outside that wave."""
    rows, sampling = cohort.target_rows, cohort.plan.sampling
    encoded = cohort.matrix(_alone([factor]), rows)
    matrix = encoded.covariates.of_transition(0).matrix
    if matrix.shape[1] != 1:
        raise _not_one_column(factor.text)
    values, sampled = np.full(len(cohort.frame), np.nan), sampling.sampled_subjects
    values[rows], is_binary = matrix[:, 0], len(np.unique(matrix)) == 2
    weights = (sampling.fit_weights * sampling.row_shares)[rows]
    if is_binary:
        values[rows] = matrix[:, 0] == matrix.max()
        kind = f"binary, with prevalence {np.average(values[rows], weights=weights):.3g}"
        kind += _level_compared(encoded)
    else:
        sd = weighted_sd(values[rows], weights)
        values = (values - np.average(values[rows], weights=weights)) / sd
        kind = f"a measurement with standard deviation {sd:.3g}"

    response = sampling.total((values * sampling.row_shares)[rows], rows)
    shares = sampling.total(weights, rows) / weights.sum()
    columns, penalty = _standardised(cohort, cohort.working), 1 / len(sampled)
    spread = None
    if is_binary:
        expected = _logistic(columns, response, shares, penalty)
        assert expected is not None  # a penalised maximum is finite
    else:
        design = np.column_stack([np.ones(len(columns)), columns])
        known, weights = design[sampled], shares[sampled]
        projection = np.linalg.solve(
            (known.T * weights) @ known + penalty * np.eye(design.shape[1]), known.T * weights
        )
        expected = design @ (projection @ response[sampled])
        leverage = np.einsum("ij,ji->i", known, projection)
        left_out = (response - expected)[sampled] / (1 - leverage)  # as if fitted without it
        spread = float(np.sqrt(weights @ left_out**2))
    if spread is None:
        unexplained = (
            shares @ (response - expected) ** 2 / np.cov(response, aweights=shares, ddof=0)
        )
    else:
        unexplained = spread**2
    relation = f"correlation {np.sqrt(max(1 - unexplained, 0)):.2f} with the cheap variables"
    return Unknown(factor.text, expected, spread, f"{kind}; {relation}"), values


def auxiliaries(cohort: Cohort, factor: Factor) -> list[Factor]:
    """Its predictors or stand-in, or else the factors that only the working models have."""
    if learnt_from := predictors(cohort, factor):
        return learnt_from
    if (stand_in := _stand_in(cohort, factor)) is not None:
        return [stand_in]
    target = cohort.formula.target
    taken = {*target.factors(), *(_stand_in(cohort, other) for other in target.factors())}
    terms = [term for matrix in cohort.working for term in matrix.encoding.terms.terms]
    return list(dict.fromkeys(f for term in terms for f in term if f not in taken and not f.breaks))


def predictors(cohort: Cohort, factor: Factor) -> list[Factor]:
    """Those on the right of its aux(X ~ ...)."""
    rules = (p for p in cohort.formula.predicted if p.variable in factor.values())
    return [f for rule in rules for f in rule.terms.without(cohort.expensive).factors()]


def _stand_in(cohort: Cohort, factor: Factor) -> Factor | None:
    versions = (factor.substitute(part.stand_ins) for part in cohort.formula.working)
    cheap = (f for f in versions if f != factor and set(cohort.expensive).isdisjoint(f.values()))
    return next(cheap, None)


def _implied_prevalence(cohort: Cohort, factor: Factor) -> float | None:
    """That of a binary stand-in. Without a stand-in, some trial values show the factor's kind."""
    stand_in, trial = _stand_in(cohort, factor), {}
    for name in cohort.expensive:
        if cohort.table.missing(name).all():
            levels = getattr(cohort.frame[name].dtype, "categories", np.linspace(2, 100, 50))
            trial[name] = pd.Series(np.resize(levels, len(cohort.frame)), cohort.frame.index)
    try:
        on_trial = replace(cohort, frame=cohort.frame.assign(**trial))
        matrix = on_trial.matrix(_alone([stand_in or factor])).covariates.of_transition(0)
    except IcformulaError:
        raise _not_one_column(factor.text) from None
    if matrix.matrix.shape[1] > 1:
        raise _not_one_column(factor.text)
    if len(np.unique(matrix.matrix)) > 2:
        return None
    if stand_in is None:
        raise ArgumentError(f"'{factor}' is binary. Guess how common it is, as in prevalence=0.2.")
    is_present = replace(matrix, matrix=1.0 * (matrix.matrix > matrix.matrix.min()))
    return float(_shares(cohort) @ _by_subject(cohort, is_present)[:, 0])


def _not_one_column(name: str) -> FormulaError:
    return FormulaError(
        f"allocate() needs '{name}' as one measurement or one binary variable, in terms such as X, "
        "log(X) or X:sex. For a spline, quantiles or several levels, plan with X itself, or with "
        "one contrast. The sample can then be analysed with any formula."
    )


def _alone(factors: Sequence[Factor]) -> Terms:
    return Terms(tuple((factor,) for factor in factors))


def _shares(cohort: Cohort) -> Floats:
    """Each subject's share of the cohort."""
    sampling = cohort.plan.sampling
    weights = np.bincount(sampling.subject, sampling.whole_weights * sampling.row_shares)
    return weights / weights.sum()


def _by_subject(cohort: Cohort, covariates: Covariates) -> Floats:
    """Each subject's values at entry, as a mean over their rows."""
    sampling, pieces = cohort.plan.sampling, covariates.pieces
    matrix = covariates.matrix if pieces is None else covariates.matrix[pieces.first[:-1]]
    return sampling.total(matrix * sampling.row_shares[:, None], covariates.rows)


def _standardised(cohort: Cohort, matrices: Sequence[ModelMatrix]) -> Floats:
    shares = _shares(cohort)
    blocks = [_by_subject(cohort, tamed(matrix).of_transition(0)) for matrix in matrices]
    columns = np.hstack([np.empty((len(shares), 0)), *blocks])
    is_varying = np.ptp(columns, axis=0) > 0
    columns -= shares @ columns
    return columns / np.where(is_varying, np.sqrt(shares @ columns**2), np.inf)


def _logistic(columns: Floats, response: Floats, shares: Floats, penalty: float) -> Floats | None:
    """Everyone's fitted chance, by Newton's method. None if there is no maximum."""
    design = np.column_stack([np.ones(len(columns)), columns])
    ridge = penalty * np.diag(np.arange(design.shape[1]) > 0)
    slopes = np.append(logit(shares @ response), np.zeros(columns.shape[1]))
    for _ in range(_NEWTON_STEPS):
        chance = expit(design @ slopes)
        score = design.T @ (shares * (response - chance)) - ridge @ slopes
        if np.abs(score).max() < 1e-10:
            return chance
        information = (design.T * shares * chance * (1 - chance)) @ design + ridge
        step = np.linalg.lstsq(information, score)[0]
        slopes += step / max(1, np.abs(step).max())  # a long step can overshoot
    return chance if penalty else None
