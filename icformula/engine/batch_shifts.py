"""The shifts of a laboratory's batches, estimated given case status.

Cases differ from non-cases, so a batch's mean depends on its share of cases. The model is

    value = level of its batch + difference * is_case + error.

It is fitted by least squares. It needs no sampling weights, since it conditions on case status.
With values below a detection limit it is Tobin's censored regression, whose errors are normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from icformula.utils.arrays import Floats, Ints, Mask

_MOST_STEPS = 500
_TOLERANCE = 1e-10  # in standard deviations
_TINY = 1e-300


class BatchModel(NamedTuple):
    shifts: Floats  # of each batch. Their mean over the wells is 0
    level: float  # of the non-cases, in a batch with no shift
    difference: float  # between cases and non-cases
    sd: float  # of the errors


@dataclass(frozen=True)
class Wells:
    """The assayed rows."""

    values: Floats  # the limit, in a row that is below it
    below: Mask
    batch: Ints
    is_case: Mask
    counts: Floats  # of the subjects that each row is
    n_batches: int

    def total(self, values: Floats | Mask | float = 1.0) -> Floats:
        return np.bincount(self.batch, self.counts * values, self.n_batches)

    @property
    def shows_shift(self) -> Mask:
        """Of each batch. One with no value above the limit keeps a shift of 0."""
        return self.total(~self.below) > 0

    @property
    def shares(self) -> Floats:
        """Of each batch, in the mean that the shifts are measured from."""
        sizes = self.total() * self.shows_shift
        return sizes / sizes.sum()

    def fit(self) -> BatchModel:
        """Newton steps for the means, and EM steps for the SD. With no limit, one is enough."""
        levels, difference = self.total(self.values) / np.maximum(self.total(), _TINY), 0.0
        used = self.counts * self.shows_shift[self.batch]
        sd = float(self.values.std())
        for _ in range(_MOST_STEPS):
            errors = self.values - levels[self.batch] - difference * self.is_case
            on_level, on_difference, case_shares = self._influences(errors, sd)
            step = np.bincount(self.batch, on_level, self.n_batches)
            step -= case_shares * on_difference.sum()
            levels, difference = levels + step, difference + float(on_difference.sum())
            squares = np.where(self.below, sd**2 - errors * sd * _mills(errors / sd), errors**2)
            before, sd = sd, max(float(np.sqrt(np.average(squares, weights=used))), 1e-9 * sd)
            if (
                max(np.abs(step).max(), abs(on_difference.sum()), abs(sd - before))
                < _TOLERANCE * sd
            ):
                break
        level = float(self.shares @ levels)
        return BatchModel((levels - level) * self.shows_shift, level, difference, sd)

    def influence(self, model: BatchModel, slopes: Floats) -> Floats:
        """Each row's influence on some estimates, through the shifts.

        `slopes` are those estimates' derivatives by the shifts, with a row for each batch.
        """
        means = model.level + model.shifts[self.batch] + model.difference * self.is_case
        on_level, on_difference, case_shares = self._influences(self.values - means, model.sd)
        slopes = slopes - np.outer(self.shares, slopes.sum(axis=0))  # as the shifts are centred
        return on_level[:, None] * slopes[self.batch] - np.outer(
            on_difference, case_shares @ slopes
        )

    def _influences(self, errors: Floats, sd: float) -> tuple[Floats, Floats, Floats]:
        """Each row's on its batch's mean, and on the difference; and each batch's share of cases.

        A batch's level is its mean, less its share of cases times the difference. A row below the
        limit has its expected error, and holds less information than the others.
        """
        ratio, is_used = _mills(errors / sd), self.shows_shift[self.batch]
        residuals = np.where(self.below, -sd * ratio, errors) * self.counts * is_used
        information = np.where(self.below, ratio * (errors / sd + ratio), 1.0) * is_used
        sizes = np.maximum(self.total(information), _TINY)
        case_shares = self.total(information * self.is_case) / sizes
        within = self.is_case - case_shares[self.batch]
        spread = self.total(information * within**2).sum()
        on_difference = residuals * within / (spread if spread > 1e-9 else np.inf)
        return residuals / sizes[self.batch], on_difference, case_shares


def _mills(z: Floats) -> Floats:
    """Minus the mean of a standard normal value that is below z."""
    return np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
