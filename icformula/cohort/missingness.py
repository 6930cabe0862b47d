"""Missing covariates: whether their subjects can be dropped, and what to do if they cannot.

Dropping incomplete subjects is valid when, given the covariates, being incomplete is unrelated to
the event and to being sampled. A case-cohort sample passed without its design is the opposite: the
values are missing because the subjects are not cases.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from icformula import thresholds
from icformula.design.plan import Plan
from icformula.design.roster import Roster
from icformula.design.sampling import KNOWN
from icformula.errors import DataError, DesignError, name_rows, quote
from icformula.formula.expression import parse_expression
from icformula.formula.terms import Terms
from icformula.notes import Note
from icformula.utils.arrays import Floats, Mask
from icformula.utils.counts import count, counts_of, repeated

_MOST_COMPARED = 200_000  # subjects, under frequency=
_MOST_BINS, _SUBJECTS_PER_BIN, _MOST_LEVELS = 10, 50, 100


@dataclass(frozen=True)
class Dependence:
    """A variable that is missing at different rates in two groups of subjects."""

    groups: tuple[str, str]
    shares: tuple[float, float]  # missing, in each group
    p_value: float

    def __str__(self) -> str:
        (one, other), (in_one, in_other) = self.groups, self.shares
        return f"{in_one:.1%} of the {one} and {in_other:.1%} of the {other}"

    @property
    def is_like_sampling(self) -> bool:
        """Whether the complete subjects are plainly a sample that favours cases."""
        if self.groups != ("non-cases", "cases") or self.p_value >= thresholds.MISSING_REFUSAL_P:
            return False
        of_non_cases, of_cases = self.shares
        nearly_all_cases = of_non_cases >= 0.2 and of_cases <= of_non_cases / 10
        far_more_cases = of_non_cases >= 0.5 and 1 - of_cases >= 1.5 * (1 - of_non_cases)
        return nearly_all_cases or far_more_cases


@dataclass(frozen=True)
class Incomplete:
    """The cheap variables that are missing where a model needs them."""

    names: Sequence[str]
    roster: Roster
    plan: Plan
    has_design: bool
    covariates: Sequence[str]  # every cheap variable: these may explain who is incomplete
    in_working: Sequence[str]
    models: Sequence[Terms] = ()
    is_matched: bool = False  # the rows are matched sets, whose fit selection by status cannot bias

    def error(self) -> DataError:
        """For missing="raise". It offers missing="drop" only where the data do not forbid it."""
        dependences = self._dependences()
        if not any(dependence.is_like_sampling for dependence in dependences.values()):
            self._refuse_filling_in()
        if dependences:
            name = min(dependences, key=lambda name: not dependences[name].is_like_sampling)
            return self._dependence_error(name, dependences[name])
        name = self.names[0]
        if self.is_matched:
            return DataError(
                f"{self._where(name)}. If those rows are in no set, leave them out, as with "
                'subset="!is.na(set)". Otherwise fill it in, or pass missing="drop".'
            )
        if not self.has_design:
            return DataError(
                f"{self._where(name)}. If it was measured on a sample only, pass a design such as "
                'CaseCohort() or TwoPhase(). Otherwise fill it in, or pass missing="drop".'
            )
        need = "the working model needs it for the whole cohort"
        need = need if name in self.in_working else "it is cheap"
        in_target = name in self.roster.variables
        last = (
            "name it in expensive= if every sampled row has it"
            if in_target
            else "take it out of the working model"
        )
        return DataError(
            f'{self._where(name)}, but {need}. Fill it in, pass missing="drop", or {last}.'
        )

    def drop(self) -> tuple[Mask, int, list[Note]]:
        """For missing="drop": the rows to keep, the number of subjects dropped, and the notes."""
        dropped = np.logical_or.reduce([self._subjects_lacking(name) for name in self.names])
        if dropped.all():
            raise DataError(
                f"Every subject lacks one of {quote(self.names)}, so none would be left."
            )
        reasons = "; ".join(map(self._where, self.names))
        n_dropped, n_all = (
            count(subjects, self.roster.counts) for subjects in (dropped, dropped | True)
        )
        notes = [Note(f"Dropped {n_dropped:,} of {n_all:,} subjects: {reasons}.", "dropped")]
        # With known weights, dropping unsampled subjects leaves the IPW estimate as it was.
        sampling = self.plan.sampling
        changes_weighted_sample = sampling.weights_in_table[dropped].any() or np.any(
            self.plan.independent.sampling.cell != KNOWN
        )
        for name, dependence in self._dependences().items():
            if (
                dependence.is_like_sampling
                and changes_weighted_sample
                and not self.roster.is_accepted
            ):
                raise self._dependence_error(name, dependence)
            text = (
                f"'{name}' is missing for {dependence}, and the other covariates do not explain "
                "the difference. Dropping these subjects can bias the coefficients and the risks. "
                f"{self._cure(name, dependence)}"
            )
            notes.append(Note(text, "dropped_unevenly", serious=True))
        self._refuse_filling_in()
        return ~dropped[self.roster.subject], n_dropped, notes

    def _refuse_filling_in(self) -> None:
        """R keeps the subjects for whom ifelse(is.na(x), 0, x) has a value, so none is dropped."""
        for name in self.names:
            using = [f for terms in self.models for f in terms.factors() if name in f.values()]
            if using and all(
                f.method == "python" and name in parse_expression(f.text).names_filled_in()
                for f in using
            ):
                raise DataError(
                    f"{self._where(name)}. A term such as '{using[0]}' cannot fill in missing "
                    'values here, and missing="drop" would lose the subjects that it is meant to '
                    "keep. Compute each such term as a column of the table, and use that column. "
                    "Leave it missing for subjects who were not sampled for the measurement."
                )

    def _where(self, name: str) -> str:
        table = self.roster.table
        return f"'{name}' is missing in {name_rows(table.missing(name), table.labels)}"

    def _dependence_error(self, name: str, dependence: Dependence) -> DesignError:
        meaning = (
            "That is the pattern of a case-cohort sample, and dropping or filling in those rows "
            "would bias the fit."
            if dependence.is_like_sampling
            else "Dropping those rows can therefore bias the fit."
        )
        return DesignError(
            f"{self._where(name)}: {dependence}. {meaning} {self._cure(name, dependence)}"
        )

    def _cure(self, name: str, dependence: Dependence) -> str:
        reweighting = f"TwoPhase(expensive='{name}'), which reweights those who have it"
        if not self.has_design:
            if dependence.is_like_sampling and dependence.shares[1] == 0:
                return "Keep every row, and pass a design such as CaseCohort()."
            return f"Keep every row, and pass a design such as {reweighting}."
        if name not in self.roster.variables:
            return "Keep every row, and take it out of the working model."
        if self.plan.sampling.weights_in_table[self._subjects_lacking(name)].any():
            return f"Keep every row, and use {reweighting}, with the design's strata."
        return "Keep every row, and name it in the design's expensive=."

    def _subjects_lacking(self, name: str) -> Mask:
        return self.roster.any_row(self.roster.table.missing(name))

    def _dependences(self) -> dict[str, Dependence]:
        if self.is_matched:
            return {}
        is_case, weights = self.roster.is_case, self.plan.sampling.weights_in_table
        everyone = np.ones(len(is_case), dtype=bool)
        comparisons = [(("non-cases", "cases"), everyone, is_case)]
        if self.has_design:
            comparisons.append((("unsampled non-cases", "sampled ones"), ~is_case, weights > 0))
        found: dict[str, Dependence] = {}
        for name in self.names:
            for groups, among, in_second in comparisons:
                if name not in found and (
                    dependence := self._compare(name, groups, among, in_second)
                ):
                    found[name] = dependence
        return found

    def _compare(
        self, name: str, groups: tuple[str, str], among: Mask, in_second: Mask
    ) -> Dependence | None:
        """Both an exact test and one adjusted for the covariates must find the difference.

        The first is reliable with few missing values. The second clears a variable that is missing
        more often in, say, the old, who are also more often cases.
        """
        compared = repeated(
            np.flatnonzero(among), counts_of(self.roster.counts, among), _MOST_COMPARED
        )
        lacking, in_second = self._subjects_lacking(name)[compared], in_second[compared]
        if in_second.all() or not in_second.any():
            return None
        shares = float(lacking[~in_second].mean()), float(lacking[in_second].mean())
        if abs(shares[0] - shares[1]) < thresholds.MISSING_DIFFERENCE:
            return None
        if (p_value := _fisher_test(lacking, in_second)) < thresholds.MISSING_NOTE_P:
            predictors = self._predictors(name)[compared]
            p_value = max(p_value, _adjusted_test(lacking, in_second, predictors))
        return Dependence(groups, shares, p_value) if p_value < thresholds.MISSING_NOTE_P else None

    def _predictors(self, name: str) -> Floats:
        """An intercept and the other covariates, a row for each subject."""
        lacking, blocks = self._subjects_lacking(name), [np.ones((len(self.roster), 1))]
        for other in self.covariates:
            # A variable that is missing along with this one would explain the pattern away.
            if self._subjects_lacking(other)[lacking].mean() < 0.5:
                column = self.roster.table.column(other).iloc[self.roster.first_row]
                blocks.append(_flexible_columns(column))
        return np.hstack(blocks)


def _flexible_columns(column: pd.Series) -> Floats:
    """An indicator for each level. For a measurement, a quadratic and one for each bin."""
    if column.dtype.kind in "iufmM" and column.nunique() > _MOST_BINS:
        rank = column.rank(pct=True).to_numpy(dtype=float, na_value=0.5)
        n_bins = int(np.clip(len(column) // _SUBJECTS_PER_BIN, 1, _MOST_BINS))
        bins = np.ceil(rank * n_bins)[:, None] == np.arange(2, n_bins + 1)
        score = ndtri(np.clip(rank, 1e-3, 1 - 1e-3))  # unlike the value, it has no outliers
        return np.column_stack([score, score**2, bins])
    codes, levels = pd.factorize(column.astype(str))
    n_levels = len(levels) if len(levels) <= _MOST_LEVELS else 0
    return 1.0 * (codes[:, None] == np.arange(1, n_levels))


def _fisher_test(one: Mask, other: Mask) -> float:
    from scipy.stats import hypergeom  # slow to import, and needed only with missing values

    both, margins = int(np.sum(one & other)), (len(one), int(one.sum()), int(other.sum()))
    return 2 * float(min(hypergeom.cdf(both, *margins), hypergeom.sf(both - 1, *margins)))


def _adjusted_test(lacking: Mask, group: Mask, predictors: Floats) -> float:
    """The p-value for a covariance between what the predictors leave unexplained of each.

    With m and g the least-squares residuals of `lacking` and `group`, and p the fitted chance of
    being in the group, z = sum(m g) / sqrt(sum(m^2 p (1 - p))).
    """
    observed = np.column_stack([lacking, group]).astype(float)
    normal_equations = predictors.T @ predictors, predictors.T @ observed
    fitted = predictors @ np.linalg.lstsq(*normal_equations, rcond=1e-10)[0]
    m, g = (observed - fitted).T
    # In a large cohort, the slight misfit of the predictors would itself be significant.
    if abs(m @ g) < thresholds.MISSING_DIFFERENCE * (g @ g):
        return 1.0
    # A linear fit can leave the range of a probability.
    chance = np.clip(fitted[:, 1], group.mean() / 4, 1 - (1 - group.mean()) / 4)
    variance = m**2 @ (chance * (1 - chance))
    return 2 * float(ndtr(-abs(m @ g) / np.sqrt(variance))) if variance > 1e-9 else 1.0
