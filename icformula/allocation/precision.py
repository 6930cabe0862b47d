"""The variance that the update would have, for any probabilities of being sampled.

Let h be a subject's influence on a coefficient with everyone measured, g their influence on the
working coefficients, and p their chance of being sampled. Then

    variance = sum of h^2  +  sum of (1 / p - 1) (h - K g)^2,

where the gain K is the regression of h on g, with the weights 1 / p - 1. h depends on the unknowns,
so each square is replaced by its mean, given the subject's cheap variables and outcome. That mean
is a sum over a few values of the unknowns, which are called nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax

from icformula.allocation.unknowns import Unknown, tamed
from icformula.cohort.cohort import Cohort
from icformula.engine.covariates import Covariates
from icformula.engine.likelihood import Likelihood
from icformula.engine.multistate import MultistateLikelihood
from icformula.engine.paths import PathLayout
from icformula.engine.piecewise import make_likelihood
from icformula.engine.selection import choose_baseline, simplest_basis
from icformula.engine.solution import Solution, scaled_pinv
from icformula.estimation.choice import Stated
from icformula.estimation.fitter import Fitter, finite
from icformula.estimation.transitions import choose_bases
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import Terms
from icformula.inference.influence import row_influence
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import gram

_NODES = 5, 3  # for one unknown, and for each of several


@dataclass(frozen=True)
class Precision:
    """Arrays have a row for each subject, and a column for each coefficient of interest."""

    full: Floats  # each coefficient's variance, with everyone measured
    mean: Floats  # of h
    spread: Floats  # the variance of h
    working: Floats  # g, with a column for each working coefficient
    predictable: float  # as in Unknown

    def unpredicted(self, surplus: Floats) -> Floats:
        """The mean of (h - K g)^2. `surplus` is 1 / p - 1."""
        precision = scaled_pinv(gram(self.working, np.sqrt(surplus)[:, None]))
        gain = precision @ (self.working.T @ (self.mean * surplus[:, None]))
        return (1 - self.predictable) * (self.spread + (self.mean - self.working @ gain) ** 2)

    def variance(self, surplus: Floats) -> Floats:
        return self.full + surplus @ self.unpredicted(surplus)

    def among(self, n_subjects: int, positions: Ints) -> Precision:
        """With these subjects at their positions among more, who have no influence."""

        def padded(values: Floats) -> Floats:
            everyone = np.zeros((n_subjects, values.shape[1]), order="F")
            everyone[positions] = values
            return everyone

        mean, spread, working = map(padded, (self.mean, self.spread, self.working))
        return replace(self, mean=mean, spread=spread, working=working)


@dataclass(frozen=True)
class _Node:
    columns: Floats  # those of the target's matrix that involve an unknown
    shift: Floats  # what they add to each row's linear predictor
    chance: Floats  # of each subject, given the cheap variables


def target_at(cohort: Cohort, terms: Terms, values: Mapping[str, Floats]) -> ModelMatrix:
    """The target's matrix, with a value of each unknown for each subject."""
    columns = {
        name: by_subject[cohort.plan.sampling.subject] for name, by_subject in values.items()
    }
    return replace(cohort, frame=cohort.frame.assign(**columns)).matrix(terms)


def expected_precision(
    cohort: Cohort,
    stated: Stated,
    terms: Terms,
    target: ModelMatrix,
    is_unknown: Mask,
    unknowns: Sequence[Unknown],
    effects: Mapping[str, float],
    of_interest: Sequence[str],
) -> Precision:
    """`target` is the matrix of `terms` at any values, and `is_unknown` marks those columns."""
    sampling, names = cohort.plan.sampling, np.array(target.names, dtype=object)
    coefficients = np.array([effects.get(name, 0.0) for name in names[is_unknown]])
    nodes = []
    for choice in product(*(unknown.nodes(_NODES[len(unknowns) > 1]) for unknown in unknowns)):
        values = {u.name: value for u, (value, _) in zip(unknowns, choice, strict=True)}
        columns = target_at(cohort, terms, values).covariates.matrix[:, is_unknown]
        chance = np.prod([chance for _, chance in choice], axis=0)
        nodes.append(_Node(columns, columns @ coefficients, chance))

    # The cheap terms and the baseline are fitted with each row's mean relative risk as an offset.
    cheap = target.covariates.without(np.flatnonzero(is_unknown).tolist())
    subject = sampling.subject[cheap.piece_rows]
    shifts, chances = np.array([n.shift for n in nodes]), np.array([n.chance for n in nodes])
    usual = logsumexp(shifts, axis=0, b=chances[:, subject])
    cheap = replace(cheap, offset=usual if cheap.offset is None else cheap.offset + usual)
    fitter, reference = _fit_cheap_terms(cohort, stated, cheap)
    finite(reference, names[~is_unknown].tolist())

    *_, order = cheap.locate(reference.layout.rows)
    changes = (shifts - usual)[:, order]
    posterior = _given_outcomes(reference, changes, chances, subject[order])
    posterior = posterior[:, sampling.subject[reference.layout.rows]]
    transition = np.append(target.covariates.transition[is_unknown], cheap.transition)

    def likelihoods() -> Iterator[Likelihood]:
        """The unknown columns come first. The offset has their effect, so they get a 0."""
        layout, at_usual = reference.layout, reference.likelihood
        scaled = reference.scaling.apply(cheap.matrix, order)
        assert at_usual.offset is not None
        for node, change in zip(nodes, changes, strict=True):
            matrix = np.vstack([node.columns[order].T, scaled.T]).T
            offset = at_usual.offset[: len(order)] + change
            if isinstance(layout, PathLayout):
                yield MultistateLikelihood.of(layout, matrix, offset, transition)
            else:
                yield make_likelihood(layout, matrix, offset)

    parameters = np.append(0 * coefficients, reference.parameters)
    information = np.zeros((len(parameters), len(parameters)))
    for likelihood, chance in zip(likelihoods(), posterior, strict=True):
        at_node = likelihood.evaluate(parameters[:, None], (reference.weights * chance)[:, None])
        assert at_node.information is not None
        information += at_node.information[..., 0]
    pooled = replace(
        reference, likelihood=likelihood, parameters=parameters, information=information
    )
    wanted = [list(names[is_unknown]).index(name) for name in of_interest]
    mapping, rows = pooled.inverse_information[:, wanted], reference.layout.rows

    # A subject's rows share the posterior, so its root can go inside their sum.
    mean = np.zeros((len(rows), len(wanted)))
    square = np.zeros((sampling.n_subjects, len(wanted)))
    for likelihood, chance in zip(likelihoods(), posterior[:, :, None], strict=True):
        influence = likelihood.scores(parameters, mapping)
        mean += chance * influence
        square += sampling.whole_influence(np.sqrt(chance) * influence, rows) ** 2
    by_subject = sampling.whole_influence(mean, rows)
    spread = np.maximum(square - by_subject**2, 0)
    independent = cohort.sampling.by_cluster(cohort.sampling.whole_influence(mean, rows))
    full = np.sum(independent**2, axis=0) + spread.sum(axis=0)
    predictable = min(unknown.predictable for unknown in unknowns)
    return Precision(full, by_subject, spread, _working_influence(fitter), predictable)


def _fit_cheap_terms(cohort: Cohort, stated: Stated, cheap: Covariates) -> tuple[Fitter, Solution]:
    """To the whole cohort. Cox's partial likelihood would have nearly the same precision."""
    outcomes, is_plain = cohort.outcomes, len(cohort.outcomes.names) == 1
    bases = stated.bases or (simplest_basis(outcomes, cheap.n_strata),)
    fitter = Fitter(cohort, stated.family, bases, "sieve")
    if not (stated.bases or is_plain):
        fitter = replace(fitter, bases=choose_bases(fitter, cheap))
    solution = fitter.fit(cheap, cohort.sampling.whole_weights)
    if is_plain and not stated.bases:
        solution = choose_baseline(solution, outcomes)
    return fitter.with_basis(solution.layout.basis), solution


def _given_outcomes(reference: Solution, changes: Floats, prior: Floats, subject: Ints) -> Floats:
    """The chance of each node, by subject, once their outcome is known too.

    A row has the residual M and the information a. Adding d to its linear predictor then adds
    M d - a (exp(d) - 1 - d) to its log-likelihood. Under proportional hazards that is exact for
    non-cases and for exact times. Otherwise it is right to the second order.
    """
    likelihood, first = reference.likelihood, slice(len(subject))  # the event's own transition
    residual = likelihood.predictor_score(reference.parameters)[first]
    information = np.maximum(likelihood.predictor_information(reference.parameters)[first], 0)
    by_row = residual * changes - information * (np.expm1(changes) - changes)
    loglik = np.array([np.bincount(subject, values) for values in by_row])
    return softmax(loglik + np.log(np.maximum(prior, 1e-300)), axis=0)


def _working_influence(fitter: Fitter) -> Floats:
    sampling, blocks = fitter.cohort.plan.sampling, []
    for covariates in map(tamed, fitter.cohort.working):
        covariates = covariates.without(list(covariates.redundant_columns()))
        solution = fitter.fit(covariates, sampling.whole_weights)
        if unbounded := solution.unbounded_terms():
            solution = fitter.fit(covariates.without(unbounded), sampling.whole_weights)
        if solution.converged:
            of_terms = np.eye(solution.n_terms, len(solution.parameters))
            influence = row_influence(solution, of_terms)
            blocks.append(sampling.whole_influence(influence, solution.layout.rows))
    return np.hstack([np.empty((sampling.n_subjects, 0)), *blocks])
