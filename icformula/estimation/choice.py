"""Choosing a specification: each judgement on how to fit a cohort that the user left open."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from icformula import combinations, thresholds
from icformula.cohort.cohort import Cohort
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Transformation
from icformula.engine.outcomes import DAY_ZERO, Outcomes
from icformula.engine.selection import choose_baseline, early_changes, has_effect, simplest_basis
from icformula.errors import ArgumentError, ConvergenceError, DataError
from icformula.estimation.fits import Trials
from icformula.estimation.fitter import Fitter, finite
from icformula.estimation.latent.fitting import choose_density
from icformula.estimation.specification import (
    BaselineSource,
    LikelihoodKind,
    Specification,
    Transition,
)
from icformula.estimation.transitions import choose_bases, choose_nodes
from icformula.estimation.working_models import choose_working_model
from icformula.formula.encoding import ModelMatrix
from icformula.inference.working import WorkingPair
from icformula.limits import MAX_STRATA
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of

StatedLikelihood = Literal["auto", "sieve", "partial", "conditional"]


@dataclass(frozen=True)
class Stated:
    """What the user has said about how to fit."""

    family: Transformation
    bases: tuple[Basis, ...] | None  # one for each transition. None is "auto"
    likelihood: StatedLikelihood = "auto"


def choose(
    cohort: Cohort, target: ModelMatrix, stated: Stated, tame: bool
) -> tuple[Specification, Trials]:
    """Decide the likelihood, the baseline, the working models, the quadrature and any density."""
    fitter, source = _start(cohort, target, stated)
    solution = None
    if source == "target":
        solution = fitter.fit_choosing_baseline(target)
        fitter = fitter.with_basis(solution.layout.basis)
    specification, pairs = _choose_working(fitter, source, target, tame)
    fitter = replace(fitter, bases=specification.bases)

    solution, nodes = choose_nodes(solution or fitter.fit_target(target))
    specification = replace(specification, nodes=nodes)
    trials = Trials(pairs, finite(solution, target.names))
    if cohort.predictors is None:
        return specification, trials
    try:
        suspects = cohort.cheap_suspects if tame else None
        density, latent = choose_density(fitter, target, solution, suspects)
    except ConvergenceError as reason:  # the other estimators still stand
        return replace(specification, no_density=str(reason)), trials
    return replace(specification, density=density), replace(trials, latent=latent)


def choose_shared(
    cohort: Cohort, target: ModelMatrix, stated: Stated, tame: bool
) -> tuple[Specification, Trials]:
    """The part that holds for any expensive variable, as a scan needs it.

    If everyone is measured, it keeps the simplest baseline, from which each target chooses its own.
    """
    specification, pairs = _choose_working(*_start(cohort, target, stated), target, tame)
    return specification, Trials(pairs)


def _start(cohort: Cohort, target: ModelMatrix, stated: Stated) -> tuple[Fitter, BaselineSource]:
    """With the stated baselines, or else those that the choice starts from."""
    outcomes, covariates = cohort.outcomes, target.covariates
    likelihood = choose_likelihood(cohort, covariates, stated)
    has_too_many = likelihood != "sieve" and _most_strata(cohort, covariates) > MAX_STRATA
    if likelihood == "conditional" or (has_too_many and cohort.formula.target.terms):
        combinations.refuse_combinations({combinations.NO_BASELINES, *cohort.features})
        nothing = Basis.none(float(outcomes.last_seen.max()))
        return Fitter(cohort, stated.family, (nothing,), likelihood), "none"
    bases = stated.bases or (simplest_basis(outcomes, min(covariates.n_strata, MAX_STRATA)),)
    fitter = Fitter(cohort, stated.family, bases, likelihood)
    if stated.bases:
        return fitter, "stated"
    if len(outcomes.names) > 1:
        return replace(fitter, bases=choose_bases(fitter, covariates)), "each transition"
    early, weights = early_changes(outcomes, covariates), cohort.sampling.fit_weights
    is_sieve = fitter.likelihood == "sieve"
    if is_sieve and early.any() and has_effect(fitter.fit(covariates, weights), early):
        fitter = fitter.with_basis(simplest_basis(outcomes, covariates.n_strata, from_origin=True))
    # Under sampling, the choice must not see the expensive variables.
    return fitter, "target" if cohort.is_fully_measured else "working model"


def choose_likelihood(cohort: Cohort, target: Covariates, stated: Stated) -> LikelihoodKind:
    outcomes, has_terms = cohort.outcomes, bool(cohort.formula.target.terms)
    if stated.likelihood == "conditional" and not (
        has_terms and _cases_by_set(outcomes, target).any()
    ):
        raise ArgumentError(
            "The matched analysis needs a term, and one event time in each stratum. Write "
            "case ~ X + strata(set), or else leave likelihood= out."
        )
    if stated.likelihood == "conditional":
        _refuse_counted_sets(outcomes, target)
    if stated.likelihood != "auto":
        return stated.likelihood
    if stated.family.r != 0 or not outcomes.is_ordered or len(outcomes.names) > 1:
        return "sieve"
    is_unweighted = cohort.design is None and cohort.sampling.cohort_weights is None
    if has_terms and is_unweighted and target.n_strata >= thresholds.MANY_STRATA:
        cases = _cases_by_set(outcomes, target)
        is_small = len(cases) >= thresholds.MANY_STRATA and cases.mean() < thresholds.FEW
        if is_small or (cases.any() and target.n_strata > MAX_STRATA):
            return "conditional"
    is_sparse = outcomes[target.rows].n_events < thresholds.SPARSE_STRATA * target.n_strata
    if stated.bases:
        is_needed = _most_strata(cohort, target) > (
            1 if is_sparse and target.n_strata > 1 else MAX_STRATA
        )
    else:
        is_needed = target.n_strata > 1 or _changes_between_events(target, outcomes)
    return "partial as needed" if is_needed else "sieve"


def _most_strata(cohort: Cohort, target: Covariates) -> int:
    """The working models see the strata in which nobody was sampled too."""
    return max([target.n_strata, *(model.covariates.n_strata for model in cohort.working)])


def _cases_by_set(outcomes: Outcomes, target: Covariates) -> Floats:
    """For the strata that have any. It is empty unless each stratum's cases share one time."""
    in_fit = outcomes[target.rows]
    stratum, times = target.stratum[in_fit.is_event], in_fit.right[in_fit.is_event]
    of_set = np.zeros(target.n_strata)
    of_set[stratum] = times
    cases = np.bincount(stratum, counts_of(in_fit.counts, in_fit.is_event))
    return cases[(cases > 0) & np.all(of_set[stratum] == times)]


def _refuse_counted_sets(outcomes: Outcomes, target: Covariates) -> None:
    if outcomes.counts is None or np.all(outcomes.counts == 1):
        return
    counts, of_set = outcomes.counts[target.rows], np.zeros(target.n_strata)
    of_set[target.stratum] = counts
    if np.all(counts == of_set[target.stratum]):
        raise DataError(
            "frequency= is the same within each set, so it seems to count sets. But it counts the "
            "members of one set. Repeat each set that often, and give each copy its own label."
        )


def _changes_between_events(target: Covariates, outcomes: Outcomes) -> bool:
    """Whether covariates change, and hardly ever inside the unit to which an event was rounded.

    The partial likelihood would take every such change to have come before the event.
    """
    if target.pieces is None or len(target.matrix) == len(target.rows):
        return False
    in_fit, last_change = outcomes[target.rows], target.pieces.start[target.pieces.is_last]
    is_unclear = in_fit.is_rounded & (last_change > in_fit.left * (1 + 1e-6) + DAY_ZERO)
    return in_fit.count(is_unclear) <= max(2, 0.01 * in_fit.n_events)


def _choose_working(
    fitter: Fitter, source: BaselineSource, target: ModelMatrix, tame: bool
) -> tuple[Specification, list[WorkingPair]]:
    """If the baseline is still open, the first working model that can be fitted chooses it."""
    cohort, sampling, models = fitter.cohort, fitter.cohort.sampling, []
    pairs: list[WorkingPair] = []
    for matrix in cohort.working:
        chooses_baseline = source == "working model" and not pairs
        model, pair = choose_working_model(fitter, matrix, tame, chooses_baseline)
        models.append(model)
        if pair is not None:
            fitter = fitter.with_basis(pair.cohort.layout.basis)
            pairs.append(pair)
    if source == "working model" and not pairs:
        fitter, source = fitter.with_basis(_basis_of_cheap_terms(fitter)), "cheap terms"

    by_transition = zip(cohort.outcomes.names, target.by_transition(), fitter.bases, strict=True)
    transitions = tuple(
        Transition(name, tuple(part.names), basis) for name, part, basis in by_transition
    )
    n_by_chance = sampling.count(sampling.weights_in_table > 1)
    new_share = min(thresholds.NEW_VARIANCE / max(n_by_chance, 1), 0.1)
    how = source, fitter.likelihood, tuple(models), new_share
    return Specification(cohort.reading, fitter.family, transitions, *how), pairs


def _basis_of_cheap_terms(fitter: Fitter) -> Basis:
    cohort = fitter.cohort
    terms = cohort.formula.target.without(cohort.expensive)
    cheap = cohort.matrix(terms, cohort.target_rows).covariates
    solution = fitter.fit(
        cheap.without(list(cheap.redundant_columns())), cohort.sampling.fit_weights
    )
    return choose_baseline(solution, cohort.outcomes).layout.basis
