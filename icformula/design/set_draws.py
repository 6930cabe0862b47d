"""Controls who were drawn from risk sets: each subject's chance, and how the draws are dependent.

Set k has n_k subjects beside its case, and m_k of them are drawn. A subject's chance of being drawn
at least once is, by Samuelsen (Biometrika, 1997),

    p = 1 - product over the subject's sets of (1 - m_k / n_k).

A set always yields m_k controls, so a weighted sum varies less than with independent draws. With
the weight w = 1 / p, the variance of the sum of w x is lower by the sum, over pairs of subjects, of

    (w_i - 1) x_i G_ij (w_j - 1) x_j,    G_ij = sum over shared sets of m_k / (n_k - 1)(n_k - m_k).

Write (Hx)_i for the sum of G_ij (w_j - 1) x_j over the other subjects j. The influence
w x + (1 - w) b has that lower variance if b = x - sqrt(1 - H) x. So b is to a risk set what the
mean is to a sampling cell. The root is found from the first terms of its series, which leaves at
most 8% of the reduction unclaimed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icformula.design.eligibility import Eligibility
from icformula.utils.arrays import Floats, Ints

_SERIES = (1 / 2, 1 / 8, 1 / 16, 5 / 128)  # 1 - sqrt(1 - h) = h / 2 + h^2 / 8 + ...
_CERTAIN = -40.0  # stands for the log of 0, which a running sum could not recover from
_LEAST_FACTOR = 0.01  # a draw's weights must stay positive


def chances(eligibility: Eligibility, sizes: Floats, controls: Floats) -> Floats:
    """p. A set that is too small for its controls gives all that it has."""
    with np.errstate(divide="ignore"):
        missed = np.log1p(-np.minimum(controls / np.maximum(sizes, 1), 1))
    return np.maximum(-np.expm1(eligibility.by_subject(np.maximum(missed, _CERTAIN))), 0)


@dataclass(frozen=True)
class SetDraws:
    eligibility: Eligibility
    sizes: Floats  # n, of each set
    controls: Floats  # m
    chance: Floats  # of each subject: p, or that of being measured as a case
    weights: Floats  # w of the sampled controls; 0 for the unsampled, and 1 for the cases
    usual_weights: Floats  # 1 / p; for a case, the mean weight of the controls in its set
    n_other: int = 0  # of the sets, those whose cases are not the model's

    def of(self, subjects: Ints) -> SetDraws:
        """For these subjects, in this order."""
        names = ("chance", "weights", "usual_weights")
        taken = {name: getattr(self, name)[subjects] for name in names}
        return replace(self, eligibility=self.eligibility.of(subjects), **taken)

    @cached_property
    def drawn(self) -> Ints:
        """The controls who were sampled, and might not have been."""
        return np.flatnonzero(self.weights > 1)

    def by_subject(self, of_sets: Floats) -> Floats:
        """For each subject who is no case, the sum over the sets that it is in."""
        return self.eligibility.by_subject(of_sets) * (self.weights != 1)[:, None]

    def by_set(self, of_subjects: Floats) -> Floats:
        """For each set, the sum over those subjects."""
        return self.eligibility.by_set(of_subjects * (self.weights != 1)[:, None])

    def expected(self, weighted: Floats) -> tuple[Floats, Floats]:
        """From w x for those who were `drawn`, their b; and what each set adds to the others' b."""
        return self._pairs(self._series(weighted / self.weights[self.drawn, None]))

    def factors(self, multipliers: Floats) -> Floats:
        """For those who were `drawn`, what a bootstrap draw multiplies u w by.

        The draw's sum of weights times x then changes by the sum of (u - 1) times the influence.
        """
        surplus = (multipliers - 1) * (1 - self.weights[:, None]).astype(multipliers.dtype)
        of_sets = self._dependence * self.eligibility.by_set(surplus)
        of_others = self._in_sample.by_subject(of_sets) - self._with_itself * surplus[self.drawn]
        change = (self.weights[self.drawn, None] - 1) * self._series(of_others)
        return np.maximum(1 + change, _LEAST_FACTOR)

    def _series(self, values: Floats) -> Floats:
        """x / 2 + H x / 8 + ..., so that H times it is b."""
        total = _SERIES[-1] * values
        for coefficient in _SERIES[-2::-1]:
            total = coefficient * values + self._pairs(total)[0]
        return total

    def _pairs(self, values: Floats) -> tuple[Floats, Floats]:
        """H x, estimated from the sample; and each set's part of it."""
        weights = self.weights[self.drawn, None]
        values = weights * (weights - 1) * values
        of_sets = self._dependence * self._in_sample.by_set(values)
        return self._in_sample.by_subject(of_sets) - self._with_itself * values, of_sets

    @cached_property
    def _dependence(self) -> Floats:
        n, m = self.sizes[:, None], self.controls[:, None]
        return np.where(n > np.ceil(m), m / np.maximum((n - 1) * (n - m), 1), 0)

    @cached_property
    def _in_sample(self) -> Eligibility:
        return self.eligibility.of(self.drawn)

    @cached_property
    def _with_itself(self) -> Floats:
        """G_ii, which belongs to no pair."""
        return self._in_sample.by_subject(self._dependence)
