"""What inference/support.py and inference/tails.py find for one fit, for a block of markers.

Those two files explain the method. Here each subject has one row, and arrays are markers by rows,
or markers by coefficients by rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from icformula import thresholds
from icformula.engine.families import Family
from icformula.engine.solution import GapFactors
from icformula.inference.tails import FOLLOW_UPS
from icformula.utils.arrays import Floats, Ints, Mask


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


def regress(covariates: Floats, information: Floats, stratum: Ints) -> tuple[Floats, Floats]:
    """Each row's levers on the standardised coefficients, and its distance."""
    centred = covariates - _stratum_means(covariates, information[:, None], stratum)
    squares = (centred * information[:, None]) @ centred.transpose(0, 2, 1)
    levers = (
        np.linalg.pinv(np.where(np.isfinite(squares), squares, 0), 1e-11, hermitian=True) @ centred
    )
    return levers, np.einsum("mjn,mjn->mn", levers, centred)


def rests_on_many(fit: Levers, information: Floats, is_case: Mask, measured: Mask) -> Mask:
    """Whether no side of any coefficient needs a wider interval, or a note."""
    statuses = np.stack([measured & is_case, measured & ~is_case], axis=-1).astype(np.float32)
    is_sound = np.max(information * fit.distance, axis=1) <= thresholds.SELF_FITTED
    shares = fit.levers**2 * information[:, None]
    is_sound &= np.all(shares.max(axis=2) <= thresholds.NOTABLE_SUBJECT * shares.sum(axis=2), 1)
    for side in (np.maximum(fit.levers, 0), np.minimum(fit.levers, 0)):
        squares = np.square(side, out=side)
        typical = np.einsum("mjn,mjn->mj", squares, shares)[..., None] / (
            squares @ information[..., None]
        )
        counts = (squares > thresholds.LONG_LEVER**2 * typical).astype(np.float32) @ statuses
        is_sound &= np.all(counts >= thresholds.FEW, axis=(1, 2))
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
    follow_up = own_loads[0] / np.maximum(usual_loads[0], 1e-300)
    spans = _quantiles(follow_up.take(others, axis=1), represented.take(others, axis=1))

    def as_non_cases(rows: Ints, loads: list[Floats]) -> tuple[Floats, Floats, list[Floats]]:
        """The chance of an event; that of being a non-case, if sampled; and each fit's residual."""
        survival = np.exp(-family.link(loads[0]))
        failure = 1 - survival
        residuals = [load / (1 + r * load) if r else load for load in loads]
        return failure, survival / (survival + failure * odds.take(rows, axis=1)), residuals

    pairs = list(combinations_with_replacement(range(len(fits)), 2))
    products = np.empty((len(pairs), *follow_up.shape))
    _, chance, residuals = as_non_cases(others, [load.take(others, axis=1) for load in own_loads])
    products[..., others] = [(chance - 1) * residuals[a] * residuals[b] for a, b in pairs]

    # For the cases, a new first axis has the lengths of follow-up that they might have had.
    loads = [spans[..., None] * usual.take(cases, axis=1) for usual in usual_loads]
    failure, chance, residuals = as_non_cases(cases, loads)
    chance *= failure / (failure.sum(axis=0) + 1e-300)
    for k, (fit, load) in enumerate(zip(fits, loads, strict=True)):
        information = load / (1 + r * load) ** 2 if r else load
        leverage = information * (weights * fit.distance).take(cases, axis=1)
        residuals[k] = residuals[k] / np.sqrt(1 + leverage)
    weighted = [chance * residual for residual in residuals]
    products[..., cases] = [np.einsum("smn,smn->mn", weighted[a], residuals[b]) for a, b in pairs]

    products *= subjects.in_cohort * weights * (subjects.as_non_case - 1)
    sums = [
        (1 + (a != b)) * ((fits[a].levers * fits[b].levers) @ product[..., None])[..., 0]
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
    order, found = np.argsort(values, axis=1), np.empty((len(FOLLOW_UPS), len(values)))
    shares = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    for k, row in enumerate(shares):
        found[:, k] = values[k, order[k, np.searchsorted(row[:-1] / row[-1], FOLLOW_UPS)]]
    return found


def _stratum_means(values: Floats, weights: Floats, stratum: Ints) -> Floats:
    """Over the last axis, for each row's stratum."""
    if not stratum.any():
        totals = (values[..., None, :] @ weights[..., None])[..., 0]
        return totals / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
    members = sparse.csr_array((np.ones(len(stratum)), (np.arange(len(stratum)), stratum)))
    totals, sizes = (
        (part.reshape(-1, len(stratum)) @ members).reshape(*part.shape[:-1], -1)
        for part in (values * weights, weights)
    )
    return (totals / np.maximum(sizes, 1e-300))[..., stratum]
