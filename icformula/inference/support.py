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

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula import thresholds
from icformula.design.sampling import Sampling
from icformula.engine.layout import Layout
from icformula.engine.scaling import group_means
from icformula.engine.solution import Solution, scaled_pinv
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import each, fill, quadratic_forms, total
from icformula.utils.counts import count, counts_of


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
        return (
            self.count < thresholds.FEW and self.share > thresholds.DECIDING_SIDE
        ) or self.largest_share > thresholds.DOMINANT_SUBJECT

    @property
    def needs_widening(self) -> bool:
        return self.count < thresholds.FEW or self.largest_share > thresholds.NOTABLE_SUBJECT

    @property
    def has_no_interval(self) -> bool:
        unrepresented = self.needs_non_cases and self.non_cases == 0
        return self.is_thin and (
            self.cases < 2 or unrepresented or self.largest_share > thresholds.DOMINANT_SUBJECT
        )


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
    def subjects(self) -> Ints:
        """Those who are in the fit. A cluster counts as one."""
        return self._numbering[0]

    @cached_property
    def subject(self) -> Ints:
        """Of each row, as a position in `subjects`."""
        return self._numbering[1]

    @cached_property
    def _numbering(self) -> tuple[Ints, Ints]:
        layout = self.solution.layout
        independent = self.sampling.row_clusters[layout.rows]
        if self.sampling.has_one_row_each and self.sampling.cluster is None:
            return independent, layout.spread(np.arange(len(independent)))
        subjects, position = np.unique(independent, return_inverse=True)
        return subjects, layout.spread(position)

    def by_subject(self, values: Floats) -> Floats:
        """Add up the rows' values, and share each total among the subjects that it stands for."""
        totals = values if self._has_one_row_each else np.bincount(self.subject, values)
        return self.sampling.per_subject(totals, self.subjects)

    def count(self, rows: Mask) -> int:
        """The number of subjects who have one of these rows."""
        has_one = rows if self._has_one_row_each else np.bincount(self.subject, rows) > 0
        return count(has_one, counts_of(self.sampling.counts, self.subjects))

    @property
    def _has_one_row_each(self) -> bool:
        return len(self.subjects) == len(self.subject)

    @cached_property
    def stratum(self) -> Ints:
        """Each transition has strata of its own."""
        return self.solution.layout.baseline_of_piece

    @property
    def weights(self) -> Floats:
        return self.solution.row_information

    @cached_property
    def means(self) -> Floats:
        """Of the covariates, by stratum."""
        return self.stratum_means(self.solution.likelihood.covariates)

    def centred(self, rows: slice) -> Floats:
        means = self.means if len(self.means) == 1 else self.means[self.stratum[rows]]
        return self.solution.likelihood.covariates[rows] - means

    @cached_property
    def inverse(self) -> Floats:
        def product(rows: slice) -> Floats:
            centred = self.centred(rows)
            return np.dot(centred.T * self.weights[rows], centred)

        return scaled_pinv(total(product, len(self.weights)))

    def levers(self, term: int) -> Floats:
        """Of each row on one coefficient, in its covariate's own units."""
        slopes = self.solution.scaling.matrix[term] @ self.inverse
        levels = self.means @ slopes
        levers = np.dot(self.solution.likelihood.covariates, slopes)
        levers -= levels if len(levels) == 1 else levels[self.stratum]
        return levers

    def event_variance(self, term: int) -> float:
        """What the model says that the events alone add. The cohort's own weights count twice."""
        survey = counts_of(self.sampling.cohort_weights, self.cohort_rows)
        return float(
            self.levers(term) ** 2 @ (self.weights if survey is None else self.weights * survey)
        )

    def leverage(self, term: int | None = None) -> Floats:
        """Each subject's hat value: the share of its own fitted risk that it decides.

        With several transitions, it is that of the term's, or else the largest.
        """
        if term is None:
            return self._leverages.max(axis=0)
        return self._leverages[self.transition_of(term)]

    def transition_of(self, term: int) -> int:
        return int(self.solution.likelihood.transition_of_parameter[term])

    @cached_property
    def transition(self) -> Ints:
        return self.stratum // self.solution.layout.n_strata

    @cached_property
    def _leverages(self) -> Floats:
        hat = fill(
            np.empty(len(self.weights)),
            lambda rows: self.weights[rows] * quadratic_forms(self.centred(rows), self.inverse),
        )
        n_transitions = len(self.solution.layout.bases)
        return np.array(
            [self.by_subject(hat * (self.transition == k)) for k in range(n_transitions)]
        )

    def shares(self, levers: Floats) -> Floats:
        """Of the information on the coefficient that has these levers, by row."""
        information = levers**2
        information *= self.weights
        information /= max(information.sum(), 1e-300)
        return information

    def largest_shares(self, terms: Sequence[int]) -> Floats:
        """For each term, the largest share of its information that one subject holds."""
        return self._each_term(lambda levers: self.by_subject(self.shares(levers)).max(), terms)

    def effective_events(self) -> Floats:
        """For each term, how near to quadratic the likelihood is, as a number of events.

        It is (sum of v lever^2)^3 / (sum of v |lever|^3)^2: the cases of a rare group, or about 0.4
        of all cases for a normal covariate.
        """

        def events(levers: Floats) -> float:
            size = np.abs(levers) / max(np.abs(levers).max(), 1e-300)  # free of the units
            information = self.weights * size**2
            return information.sum() ** 3 / max(np.dot(information, size) ** 2, 1e-300)

        return self._each_term(events, range(self.solution.n_terms))

    def _each_term(self, measure: Callable[[Floats], float], terms: Sequence[int]) -> Floats:
        _ = self.inverse  # found once, and not by each thread
        return np.fromiter(each(lambda term: measure(self.levers(term)), terms), float)

    def stratum_means(self, values: Floats) -> Floats:
        layout = self.solution.layout
        return group_means(values, self.stratum, self.weights, layout.n_strata * len(layout.bases))


def weaker_sides(regression: Regression) -> list[Side]:
    """One for each coefficient."""
    solution, sampling = regression.solution, regression.sampling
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

    def side_of(signed: Floats, shares: Floats, largest: float) -> Side:
        on_side = shares * (signed > 0)
        typical = np.sqrt(on_side @ signed**2 / max(on_side.sum(), 1e-300))
        rows = signed > thresholds.LONG_LEVER * typical
        cases, non_cases = regression.count(rows & as_case), regression.count(rows & as_non_case)
        return Side(rows, cases, non_cases, float(shares @ rows), largest, needs_non_cases)

    def weaker(term: int) -> Side:
        levers = regression.levers(term)
        shares = regression.shares(levers)
        by_subject = regression.by_subject(shares)
        largest = float(by_subject.max())
        sides = [side_of(signed, shares, largest) for signed in (levers, -levers)]
        least = min(thresholds.MATERIAL_SIDE, max(side.share for side in sides))
        material = [side for side in sides if side.share >= least]
        side = min(material, key=lambda side: (side.count, side.cases + side.non_cases))
        if largest <= thresholds.DOMINANT_SUBJECT or side.count < thresholds.FEW:
            return side
        lone = regression.subject == by_subject.argmax()
        lone &= regression.transition == regression.transition_of(term)
        is_case = not as_non_case[lone].all()
        return Side(lone, int(is_case), int(not is_case), largest, largest, needs_non_cases)

    return list(map(weaker, range(solution.n_terms)))


def strata_without_interval(solution: Solution, sampling: Sampling) -> Ints:
    """The strata that have cases, but too few others to show how rare the event is in them."""
    layout = solution.layout
    if layout.n_strata == 1 or not layout.has_baselines:
        return np.zeros(0, dtype=int)
    case_row = _of_cases(layout, sampling)[0]
    events, non_cases, rows = (
        np.bincount(layout.stratum, counted, layout.n_strata)
        for counted in (layout.outcomes.is_event, ~case_row, layout.outcomes.counts)
    )
    unrepresented = (non_cases == 0) & _non_cases_stand_for_others(solution, sampling)
    return np.flatnonzero((events > 0) & (unrepresented | (rows < thresholds.FEW)))


def unknown_directions(regression: Regression, groups: list[Mask], strata: Ints) -> Floats:
    """Parameters by directions: errors that the fit could have, and that its variance misses.

    A group of rows gives up to two. The first is the change in the fit if the group's log risk were
    off by 2. The second is the change when the group is left out, which matters if it is an
    outlier. Each of the `strata` gives one, for the level of its baseline.
    """
    solution, directions = regression.solution, []
    n_terms, layout = solution.n_terms, solution.layout
    increments, baseline = solution.parameters[n_terms:], layout.baseline_of_increment
    for group in groups:
        member = group.astype(float)
        centred = regression.centred(slice(None))
        slopes = regression.inverse @ (centred.T @ (regression.weights * member))
        levels = regression.stratum_means(member[:, None])[:, 0] - regression.means @ slopes
        directions.append(
            thresholds.UNKNOWN_SHIFT * np.append(slopes, levels[baseline] * increments)
        )
        fitted = solution.likelihood.covariates @ slopes + levels[regression.stratum]
        has_own_coefficient = np.allclose(fitted, member, atol=1e-6)
        others = layout.gather(member) == 0
        if not has_own_coefficient and np.any(layout.outcomes.is_event & others):
            without = solution.refit(layout, solution.weights * others)
            change = np.nan_to_num(without.parameters - solution.parameters)
            # For the other transitions, the group's subjects are ordinary.
            of_parameter = solution.likelihood.transition_of_parameter
            directions.append(change * np.isin(of_parameter, regression.transition[group]))
    for stratum in strata:
        alone = increments * (baseline % layout.n_strata == stratum)
        directions.append(thresholds.UNKNOWN_SHIFT * np.append(np.zeros(n_terms), alone))
    return np.reshape(directions, (len(directions), len(solution.parameters))).T


def _of_cases(layout: Layout, sampling: Sampling) -> list[Mask]:
    """For each transition, the layout's rows whose subjects were seen to make it."""
    subject, events = (
        sampling.subject[layout.rows],
        [seen.is_event for seen in layout.outcomes.by_transition()],
    )
    if sampling.has_one_row_each:
        return events
    return [np.bincount(subject, is_event)[subject] > 0 for is_event in events]


def _non_cases_stand_for_others(solution: Solution, sampling: Sampling) -> bool:
    rows = solution.layout.rows[~solution.layout.outcomes.is_event]
    counts = counts_of(sampling.row_counts, rows)
    return bool(len(rows) and np.average(sampling.row_weights[rows], weights=counts) > 1.25)
