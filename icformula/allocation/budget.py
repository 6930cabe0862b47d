"""Each subject's chance of being assayed, for a given number of assays.

The variance in precision.py is least if p is proportional to the root of the mean of (h - K g)^2.
So p is a constant times that root, kept between a floor and 1. The constant spends the budget.

After a first wave with the chances p1, a subject who was not in it is drawn with the chance
(p - p1) / (1 - p1). Then p is the chance of being in either wave. It never depends on a subject's
own assay, except through the first wave's few estimates, and that dependence fades as they settle.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula import thresholds
from icformula.allocation.precision import Precision
from icformula.errors import ArgumentError, check_count
from icformula.utils.arrays import Floats, Mask

_ROUNDS = 3  # the gain depends on the chances, but only a little


@dataclass(frozen=True)
class Budget:
    """Who may be assayed, and who must. Each array has an entry for each subject."""

    is_case: Mask
    included: Mask
    available: Mask
    measured: Mask  # in earlier waves
    earlier: Floats  # the chance of that
    stated_floor: float | None

    @property
    def most(self) -> int:
        return int(self.available.sum())

    @cached_property
    def least(self) -> int:
        needed = self.assays(self._lowest(self._least_floor)).sum()
        return max(int(np.ceil(needed - 1e-6)), int(self.measured.sum()) + 1)

    def check(self, size: int) -> None:
        check_count("size", size, 1, 2**62)
        if size > self.most:
            who = "subjects" + " with a specimen" * (not self.available.all())
            raise ArgumentError(
                f"size={size:,} is more than the cohort's {self.most:,} {who}. Give at most that."
            )
        if size <= (done := self.measured.sum()):
            raise ArgumentError(
                f"size={size:,} leaves nothing for another wave. It counts all waves, and {done:,} "
                "subjects have been assayed. Give the total."
            )
        if size < self.least:
            certain = np.sum(self.included | self.measured)
            others = f", beside the {certain:,} who are included or assayed" * bool(certain)
            raise ArgumentError(
                f"size={size:,} is too small. To give everyone a chance of at least "
                f"{self._least_floor:.3g}{others}, it must be {self.least:,} or more. Raise size, "
                "or give a lower floor=."
            )

    def floor(self, size: float) -> float:
        """Unless it is stated, it spreads a share of the free assays evenly."""
        if self.stated_floor or not self._is_free.any():
            return self._least_floor
        evenly = (size - self.assays(self._lowest(0)).sum()) / self._is_free.sum()
        rising = self.earlier[self._is_free].min() + thresholds.FLOOR_SHARE * evenly
        return min(max(rising, self._least_floor), 1)

    def assays(self, chances: Floats) -> Floats:
        """Each subject's chance of having been assayed in the end, given the earlier waves."""
        return self.measured + (chances - self.earlier) * self._per_chance

    def best_chances(self, precision: Precision, size: float) -> Floats:
        """They minimise the sum of the variances, each relative to that of the full cohort."""
        chances = np.full(len(self.is_case), 0.5)
        for _ in range(_ROUNDS):
            unpredicted = precision.unpredicted(self.surplus(chances)) @ (1 / precision.full)
            chances = self._spend(np.sqrt(unpredicted) / self._with_specimen, size)
        return chances

    def case_cohort_chances(self, size: float, for_cases: float) -> Floats:
        """With every case, unless they would take more than that share of the free assays."""
        left = size - self.included.sum()
        n_others, n_cases = np.bincount(self.is_case[self._is_free], minlength=2)
        cases = min(n_cases, max(for_cases * left, left - n_others))
        chance = np.where(self.is_case, cases / max(n_cases, 1), (left - cases) / max(n_others, 1))
        return np.where(self._is_free, np.maximum(chance, 1e-9), self.included)

    def surplus(self, chances: Floats) -> Floats:
        """1 / p - 1, where p also allows for having a specimen, times the subjects stood for."""
        share = self._with_specimen
        return self.available * (1 / np.where(self.available, share * chances, 1) - 1) / share

    def _spend(self, importance: Floats, size: float) -> Floats:
        from scipy.optimize import brentq  # slow to import

        lowest, highest = self._lowest(self.floor(size)), 1.0 * self.available
        importance = importance / importance.max() + 1e-9  # so that any budget can be spent

        def chances(log_constant: float) -> Floats:
            return np.clip(np.exp(log_constant) * importance, lowest, highest)

        def overspent(log_constant: float) -> float:
            return self.assays(chances(log_constant)).sum() - size

        if size >= self.most:
            return highest
        return lowest if overspent(-50) >= 0 else chances(brentq(overspent, -50, 25, xtol=1e-13))

    def _lowest(self, floor: float) -> Floats:
        return np.where(self._is_free, np.maximum(self.earlier, floor), self.included)

    @cached_property
    def _least_floor(self) -> float:
        return self.stated_floor or min(thresholds.FLOOR_SUBJECTS / max(self._is_free.sum(), 1), 1)

    @cached_property
    def _is_free(self) -> Mask:
        return self.available & ~self.included

    @cached_property
    def _per_chance(self) -> Floats:
        is_open = self.available & ~self.measured
        return is_open / np.where(is_open, 1 - self.earlier, 1)

    @cached_property
    def _with_specimen(self) -> Floats:
        """The share of those with the subject's case status who have one."""
        have, everyone = (np.bincount(self.is_case, w, 2) for w in (self.available, None))
        return (have / np.maximum(everyone, 1))[self.is_case.astype(int)]
