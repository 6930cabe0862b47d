"""What inference/support.py and inference/tails.py find for one fit, for a block of markers.

Those two files explain the method. Here each subject has one row, and arrays are markers by rows,
or markers by coefficients by rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np
from scipy import sparse

from icformula import thresholds
from icformula.engine.families import Family
from icformula.engine.solution import GapFactors
from icformula.inference.tails import FOLLOW_UPS
from icformula.scans.block_fit import inverses
from icformula.utils.arrays import Floats, Ints, Mask

_TINY = 1e-30  # which single precision can hold too


@dataclass(frozen=True)
class Levers:
    """The rows of a fit. A working model's fit serves every marker, so its first axis is 1 long."""

    levers: Floats
    distance: Floats  # the leverage, for each unit of information that the row brings
    risk: Floats
    residual: Floats
    stratum: Ints  # of each row


@dataclass(frozen=True)
class Subjects:
    """With an entry for each row, as in tails.missed_variance."""

    is_case: Mask
    as_non_case: Floats
    as_case: Floats
    in_cohort: Floats  # weights=

    def with_gaps(self, factors: GapFactors) -> Subjects:
        """For each marker of a block."""
        weights = self.as_non_case * factors.as_non_case, self.as_case * factors.as_case
        return Subjects(self.is_case, *weights, self.in_cohort * (factors.actual > 0))


ByRow = TypeVar("ByRow", Levers, Subjects)


def in_single_precision(record: ByRow) -> ByRow:
    """It is enough for a comparison with a threshold, and takes half the time."""
    numbers = {name: part for name, part in vars(record).items() if part.dtype == float}
    return replace(record, **{name: part.astype(np.float32) for name, part in numbers.items()})


def of_markers(record: ByRow, chosen: Mask) -> ByRow:
    own = {name: part for name, part in vars(record).items() if part.ndim > 1 and len(part) > 1}
    return replace(record, **{name: part[chosen] for name, part in own.items()})


def regress(covariates: Floats, information: Floats, stratum: Ints) -> tuple[Floats, Floats]:
    """Each row's levers on the standardised coefficients, and its distance."""
    centred = covariates - _stratum_means(covariates, information[:, None], stratum)
    levers = inverses((centred * information[:, None]) @ centred.mT) @ centred
    return levers, np.einsum("mjn,mjn->mn", levers, centred)


def rests_on_many(fit: Levers, information: Floats, is_case: Mask, measured: Mask) -> Mask:
    """Whether no side of any coefficient needs a wider interval, or a note."""
    information = information.astype(fit.levers.dtype)[:, None]
    is_sound = np.max(information[:, 0] * fit.distance, axis=1) <= thresholds.SELF_FITTED
    squares = fit.levers**2
    shares = squares * information
    is_sound &= np.all(shares.max(axis=2) <= thresholds.NOTABLE_SUBJECT * shares.sum(axis=2), 1)
    # Sets of rows are kept as bits, which are quick to count.
    statuses = [np.packbits(measured & status, axis=1)[:, None] for status in (is_case, ~is_case)]
    positive = squares * (fit.levers > 0)
    for side in (positive, squares - positive):
        typical = np.vecdot(side, shares) / np.vecdot(side, information)
        is_long = np.packbits(side > thresholds.LONG_LEVER**2 * typical[..., None], axis=2)
        for status in statuses:
            is_sound &= np.bitwise_count(is_long & status).sum(axis=2).min(axis=1) >= thresholds.FEW
    return is_sound


def missed_variance(fits: list[Levers], subjects: Subjects, family: Family) -> Floats:
    """For IPW and then the update, markers by coefficients.

    `fits` are the target and then the working models, whose levers come multiplied by minus the
    gain. A subject's change in the update is then the sum over the fits of lever times residual.
    Its square is a sum over pairs of fits.
    """
    cases, others = np.flatnonzero(subjects.is_case), np.flatnonzero(~subjects.is_case)
    weights, r = subjects.as_non_case * subjects.in_cohort, family.r
    represented, odds = weights * ~subjects.is_case, subjects.as_non_case / subjects.as_case
    own_loads, usual_loads = zip(*(_loads(fit, represented, r) for fit in fits), strict=True)
    follow_up = own_loads[0] / np.maximum(usual_loads[0], _TINY)
    spans = _quantiles(follow_up.take(others, axis=1), represented.take(others, axis=1))

    def as_non_cases(rows: Ints, loads: list[Floats]) -> tuple[Floats, Floats, list[Floats]]:
        """The chance of an event; that of being a non-case, if sampled; and each fit's residual."""
        survival = np.exp(-family.link(loads[0]))
        failure = 1 - survival
        residuals = [load / (1 + r * load) if r else load for load in loads]
        return failure, survival / (survival + failure * odds.take(rows, axis=1)), residuals

    pairs = list(combinations_with_replacement(range(len(fits)), 2))
    products = np.empty((len(pairs), *follow_up.shape), follow_up.dtype)
    _, chance, residuals = as_non_cases(others, [load.take(others, axis=1) for load in own_loads])
    products[..., others] = [(chance - 1) * residuals[a] * residuals[b] for a, b in pairs]

    # For the cases, a new first axis has the lengths of follow-up that they might have had.
    loads = [spans[..., None] * usual.take(cases, axis=1) for usual in usual_loads]
    failure, chance, residuals = as_non_cases(cases, loads)
    chance *= failure / (failure.sum(axis=0) + _TINY)
    for k, (fit, load) in enumerate(zip(fits, loads, strict=True)):
        information = load / (1 + r * load) ** 2 if r else load
        leverage = information * (weights * fit.distance).take(cases, axis=1)
        residuals[k] = residuals[k] / np.sqrt(1 + leverage)
    weighted = [chance * residual for residual in residuals]
    products[..., cases] = [np.einsum("smn,smn->mn", weighted[a], residuals[b]) for a, b in pairs]

    products *= subjects.in_cohort * weights * (subjects.as_non_case - 1)
    sums = [
        (1 + (a != b)) * np.vecdot(fits[a].levers * product[:, None], fits[b].levers)
        for product, (a, b) in zip(products, pairs, strict=True)
    ]
    return np.array([sums[0], np.minimum(sum(sums), sums[0])])


def _loads(fit: Levers, represented: Floats, r: float) -> tuple[Floats, Floats]:
    """A non-case's own load; and anyone's, after the mean follow-up of the stratum's non-cases."""
    expected = np.maximum(-fit.residual, 0)
    load = expected / np.maximum(1 - r * expected, 1e-3) if r else expected
    return load, fit.risk * _stratum_means(load / fit.risk, represented, fit.stratum)


def _quantiles(values: Floats, weights: Floats) -> Floats:
    """FOLLOW_UPS by markers, as np.quantile finds them with method="inverted_cdf"."""
    found = []
    for own, weight in zip(values, np.broadcast_to(weights, values.shape), strict=True):
        order = np.argsort(own)
        shares = np.cumsum(weight[order], dtype=float)
        found.append(own[order[np.searchsorted(shares[:-1] / shares[-1], FOLLOW_UPS)]])
    return np.transpose(found)


def _stratum_means(values: Floats, weights: Floats, stratum: Ints) -> Floats:
    """Over the last axis, for each row's stratum."""
    if not stratum.any():
        totals = np.vecdot(values, weights)[..., None]
        return totals / np.maximum(weights.sum(axis=-1, keepdims=True), _TINY)
    members = sparse.csr_array((np.ones(len(stratum)), (np.arange(len(stratum)), stratum)))
    totals, sizes = (
        (part.reshape(-1, len(stratum)) @ members).reshape(*part.shape[:-1], -1)
        for part in (values * weights, weights)
    )
    return (totals / np.maximum(sizes, _TINY))[..., stratum]
