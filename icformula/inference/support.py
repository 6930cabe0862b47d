"""How many subjects each coefficient really rests on, and what cannot be known from so few.

A sandwich or bootstrap variance is an average over the subjects that determine a coefficient. It
is near zero if there are one or two, since their scores vanish at the fit, and it misses the
sampling error altogether if no sampled non-case is among them.

Near its maximum the likelihood is a weighted regression on the covariates x, centred within
strata. Row i has the weight v_i: its sampling weight times the likelihood's curvature. Its *lever*
on coefficient j is entry j of (X'VX)^-1 x_i, and it holds a share of that coefficient's information
in proportion to v_i times its lever squared. A coefficient compares the rows with positive levers
to those with negative ones. On each of these two *sides* it rests on the rows whose levers are at
least a third of that side's typical one. For a 0/1 column, the sides are the exposed and the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula.arrays import Floats, Ints, Mask
from icformula.counts import counts_of
from icformula.design.sampling import Sampling
from icformula.engine.layout import Layout
from icformula.engine.multistate import MultistateLikelihood
from icformula.engine.solution import Solution, scaled_pinv

FEW = 5  # cases, or sampled non-cases

_LONG_LEVER = 1 / 3  # of the typical lever of its side
_MATERIAL = 1 / 3  # the share of the information that makes a side worth counting
_MOSTLY = 0.75  # the share of the information from which a side decides a coefficient alone
_DOMINANT = 2 / 3  # the share of the information that one subject may hold
_UNKNOWN_SHIFT = 2.0  # how far off the linear predictor of a group with no interval may be


@dataclass(frozen=True)
class Side:
    """The subjects that a coefficient rests on, on whichever of its two sides has the fewer."""

    rows: Mask  # of the regression
    cases: int
    non_cases: int
    share: float  # of the coefficient's information, that these subjects hold
    largest_share: float  # that any one subject holds
    needs_non_cases: bool  # because each sampled one stands for several

    @property
    def count(self) -> int:
        return min(self.cases, self.non_cases) if self.needs_non_cases else self.cases

    @property
    def is_thin(self) -> bool:
        """Whether a few subjects decide the coefficient, with little help from the others."""
        return (self.count < FEW and self.share > _MOSTLY) or self.largest_share > _DOMINANT

    @property
    def has_no_interval(self) -> bool:
        unrepresented = self.needs_non_cases and self.non_cases == 0
        return self.is_thin and (self.cases < 2 or unrepresented or self.largest_share > _DOMINANT)


@dataclass(frozen=True)
class Regression:
    """The weighted regression that a fit resembles near its maximum.

    Its rows are the layout's, or their pieces if covariates change or there are several
    transitions.
    """

    solution: Solution
    sampling: Sampling

    @cached_property
    def cohort_rows(self) -> Ints:
        return self.solution.layout.spread(self.solution.layout.rows)

    @cached_property
    def subject(self) -> Ints:
        return self.sampling.subject[self.cohort_rows]

    @cached_property
    def stratum(self) -> Ints:
        """Each transition has strata of its own."""
        return self.solution.layout.baseline_of_piece

    @cached_property
    def weights(self) -> Floats:
        curvature = self.solution.likelihood.predictor_information(self.solution.parameters)
        return self.solution.layout.spread(self.solution.weights) * np.maximum(curvature, 0)

    @cached_property
    def centred(self) -> Floats:
        covariates = self.solution.likelihood.covariates
        return covariates - self.stratum_means(covariates)[self.stratum]

    @cached_property
    def inverse(self) -> Floats:
        return scaled_pinv((self.centred.T * self.weights) @ self.centred)

    @cached_property
    def levers(self) -> Floats:
        """Coefficients, in the covariates' own units, by rows."""
        return self.solution.scaling.matrix @ self.inverse @ self.centred.T

    @cached_property
    def model_variance(self) -> Floats:
        return np.einsum("ji,ji,i->j", self.levers, self.levers, self.weights)

    @cached_property
    def event_variance(self) -> Floats:
        """What the model says that the events alone add. The cohort's own weights count twice."""
        if (own := self.sampling.cohort_weights) is None:
            return self.model_variance
        return self.levers**2 @ (self.weights * own[self.cohort_rows])

    def leverage(self, term: int | None = None) -> Floats:
        """Each subject's hat value: the share of its own fitted risk that it decides.

        With several transitions, it is that of the term's, or else the largest.
        """
        if term is None:
            return self._leverages.max(axis=0)
        return self._leverages[self.transition_of(term)]

    def transition_of(self, term: int) -> int:
        likelihood = self.solution.likelihood
        return (
            int(likelihood.transition[term]) if isinstance(likelihood, MultistateLikelihood) else 0
        )

    @cached_property
    def transition(self) -> Ints:
        return self.stratum // self.solution.layout.n_strata

    @cached_property
    def _leverages(self) -> Floats:
        hat = self.weights * np.einsum("ij,ij->i", self.centred @ self.inverse, self.centred)
        parts = (np.split(own, len(self.solution.layout.bases)) for own in (self.subject, hat))
        return np.array([self.sampling.per_subject(own) for own in map(np.bincount, *parts)])

    def shares(self, term: int) -> Floats:
        """Of one coefficient's information, by row."""
        return self.weights * self.levers[term] ** 2 / max(self.model_variance[term], 1e-300)

    def subject_shares(self, term: int) -> Floats:
        return self.sampling.per_subject(np.bincount(self.subject, self.shares(term)))

    def largest_share(self, term: int) -> float:
        return float(self.subject_shares(term).max())

    def stratum_means(self, values: Floats) -> Floats:
        starts = np.searchsorted(self.stratum, np.arange(len(self.solution.layout.baselines)))
        totals = np.add.reduceat(self.weights, starts)[:, None]
        return np.add.reduceat(self.weights[:, None] * values, starts) / np.maximum(totals, 1e-300)


def weaker_sides(regression: Regression) -> list[Side]:
    """One for each coefficient."""
    solution, sampling, subject = regression.solution, regression.sampling, regression.subject
    layout = solution.layout
    as_case = (
        layout.spread(_of_cases(layout, sampling)[0])
        if layout.pieces
        else np.concatenate(_of_cases(layout, sampling))
    )
    as_non_case = ~as_case
    if layout.pieces is not None:  # a case counts only for the values that it may have had then
        as_case &= layout.pieces.stop > layout.spread(layout.outcomes.left)
    needs_non_cases = _non_cases_stand_for_others(solution, sampling)
    weaker = []
    for term, levers in enumerate(regression.levers):
        shares, sides = regression.shares(term), []
        largest = regression.largest_share(term)
        for signed in (levers, -levers):
            own = shares * (signed > 0)
            typical = np.sqrt(own @ signed**2 / max(own.sum(), 1e-300))
            rows = signed > _LONG_LEVER * typical
            counts = [
                sampling.count_in(regression.cohort_rows[rows & own])
                for own in (as_case, as_non_case)
            ]
            sides.append(
                Side(rows, counts[0], counts[1], float(shares @ rows), largest, needs_non_cases)
            )
        least = min(_MATERIAL, max(side.share for side in sides))
        material = [side for side in sides if side.share >= least]
        side = min(material, key=lambda side: (side.count, side.cases + side.non_cases))
        if largest > _DOMINANT and side.count >= FEW:
            lone = subject == regression.subject_shares(term).argmax()
            lone &= regression.transition == regression.transition_of(term)
            is_case = not as_non_case[lone].all()
            side = Side(lone, int(is_case), int(not is_case), largest, largest, needs_non_cases)
        weaker.append(side)
    return weaker


def strata_without_interval(solution: Solution, sampling: Sampling) -> Ints:
    """The strata that have cases, but too few others to show how rare the event is in them."""
    layout, case_row = solution.layout, _of_cases(solution.layout, sampling)[0]
    events, non_cases, rows = (
        np.bincount(layout.stratum, counted, layout.n_strata)
        for counted in (layout.outcomes.is_event, ~case_row, layout.outcomes.counts)
    )
    unrepresented = (non_cases == 0) & _non_cases_stand_for_others(solution, sampling)
    return np.flatnonzero((events > 0) & (unrepresented | (rows < FEW)) & (layout.n_strata > 1))


def unknown_directions(regression: Regression, groups: list[Mask], strata: Ints) -> Floats:
    """Parameters by directions: errors that the fit could have, and that its variance misses.

    A group of rows gives up to two. The first is the change in the fit if the group's log risk were
    off by 2. The second is the change when the group is left out, which matters if it is an
    outlier. Each of the `strata` gives one, for the level of its baseline.
    """
    solution, directions = regression.solution, []
    n_terms, layout = solution.n_terms, solution.layout
    increments, baseline = solution.parameters[n_terms:], layout.baseline_of_increment
    covariate_means = regression.stratum_means(solution.likelihood.covariates)
    for group in groups:
        member = group.astype(float)
        slopes = regression.inverse @ (regression.centred.T @ (regression.weights * member))
        levels = regression.stratum_means(member[:, None])[:, 0] - covariate_means @ slopes
        directions.append(_UNKNOWN_SHIFT * np.append(slopes, levels[baseline] * increments))
        fitted = solution.likelihood.covariates @ slopes + levels[regression.stratum]
        has_own_coefficient = np.allclose(fitted, member, atol=1e-6)
        others = layout.gather(member) == 0
        if not has_own_coefficient and np.any(layout.outcomes.is_event & others):
            without = solution.refit(layout, solution.weights * others)
            change = np.nan_to_num(without.parameters - solution.parameters)
            directions.append(change * _in_transitions_of(group, regression))
    for stratum in strata:
        alone = increments * (baseline % layout.n_strata == stratum)
        directions.append(_UNKNOWN_SHIFT * np.append(np.zeros(n_terms), alone))
    return np.reshape(directions, (len(directions), len(solution.parameters))).T


def _in_transitions_of(group: Mask, regression: Regression) -> Mask | bool:
    """The parameters of the group's own transitions. For the others, its subjects are ordinary."""
    likelihood = regression.solution.likelihood
    if not isinstance(likelihood, MultistateLikelihood):
        return True
    return np.isin(likelihood.transition_of_parameter, regression.transition[group])


def _of_cases(layout: Layout, sampling: Sampling) -> list[Mask]:
    """For each transition, the layout's rows whose subjects were seen to make it."""
    subject = sampling.subject[layout.rows]
    return [
        np.bincount(subject, own.is_event)[subject] > 0 for own in layout.outcomes.by_transition()
    ]


def _non_cases_stand_for_others(solution: Solution, sampling: Sampling) -> bool:
    rows = solution.layout.rows[~solution.layout.outcomes.is_event]
    counts = counts_of(sampling.row_counts, rows)
    return bool(len(rows) and np.average(sampling.row_weights[rows], weights=counts) > 1.25)
