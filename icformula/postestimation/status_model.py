"""Models of the event time given some scores, fitted to the cohort on which those are judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from icformula.cohort.cohort import Cohort
from icformula.engine.covariates import Covariates
from icformula.engine.families import as_family
from icformula.engine.scaling import redundant_columns
from icformula.engine.selection import choose_baseline, simplest_basis
from icformula.engine.solution import Solution
from icformula.errors import ConvergenceError
from icformula.estimation.fitter import Fitter
from icformula.estimation.transitions import choose_bases
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import repeated

_MOST_GROUPS = 4
_EVENTS_PER_INCREMENT = 15
_EVENTS_PER_SCORE = 10  # of a transition other than the event


def score_covariates(
    cohort: Cohort, scores: Sequence[Floats], of_others: Sequence[Floats], group: Ints
) -> Covariates:
    """The event has the `scores`, without any that add nothing to those before them.

    Each further transition has its own score from `of_others` and then the event's first, as far
    as its events allow.
    """
    rows, group = cohort.target_rows, np.unique(group, return_inverse=True)[1]
    blocks = []
    for k, seen in enumerate(cohort.outcomes[rows].by_transition()):
        block = np.column_stack([*of_others[k - 1 : k], scores[0]] if k else scores)
        block = np.delete(block, list(redundant_columns(block, group)), axis=1)
        blocks.append(block[:, : seen.n_events // _EVENTS_PER_SCORE] if k else block)
    transition = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    return Covariates(rows, np.hstack(blocks), None, group, int(group.max()) + 1, None, transition)


def own_fitter(cohort: Cohort, covariates: Covariates) -> Fitter:
    """For a Cox model whose baselines suit this cohort, and owe nothing to the one being judged."""
    outcomes, cox = cohort.outcomes, as_family("ph")
    fitter = Fitter(cohort, cox, (simplest_basis(outcomes, covariates.n_strata),), "sieve")
    if outcomes.transitions:
        return replace(fitter, bases=choose_bases(fitter, covariates))
    simplest = fitter.fit(covariates, cohort.sampling.fit_weights)
    return fitter.with_basis(choose_baseline(simplest, outcomes).layout.basis)


def status_model(
    fitter: Fitter, scores: Sequence[Floats], stratum: Ints, of_others: Sequence[Floats] = ()
) -> Solution:
    """A Cox model of the event time given the scores, for the subjects whose status is open.

    It should hold even if the user's model does not. So the first score is cut into up to four
    groups with equally many cases, each with its own baselines. A model's own strata take their
    place.
    """
    cohort, fitter = fitter.cohort, replace(fitter, family=as_family("ph"), likelihood="sieve")
    outcomes = cohort.outcomes[cohort.target_rows]
    of_cases = repeated(scores[0][outcomes.is_event], outcomes[outcomes.is_event].counts)
    most = min(
        seen.n_events // (_EVENTS_PER_INCREMENT * basis.size)
        for seen, basis in zip(outcomes.by_transition(), fitter.bases, strict=True)
    )
    n_groups = np.clip(most, 1, _MOST_GROUPS)
    cuts = np.quantile(of_cases, np.arange(1, n_groups) / n_groups, method="lower")
    by_score = np.searchsorted(np.unique(cuts[cuts < of_cases.max()]) + 1e-9, scores[0])
    for group in (stratum if np.ptp(stratum) else by_score, np.zeros_like(by_score)):
        covariates = score_covariates(cohort, scores, of_others, group)
        if (solution := fitter.fit(covariates, cohort.sampling.fit_weights)).converged:
            return solution
    raise ConvergenceError(
        "The visits leave some events open, and the model of their times given the score failed. "
        "Check the covariates for extreme values."
    )
