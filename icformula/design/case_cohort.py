"""The case-cohort design: a random subcohort, plus all or some of the other cases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.design.arguments import check_column_name, column_names, show_call
from icformula.design.measured import find_expensive, measured, mostly_missing, require_expensive
from icformula.design.plan import Cells, Plan, count_p_values, make_plan
from icformula.design.roster import Roster
from icformula.errors import DesignError, check_choice, quote
from icformula.notes import Note
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats, Mask

Fraction = float | str | Mapping[Any, float] | None


@dataclass(frozen=True)
class CaseCohort:
    """A random subcohort, plus all the other cases or a random share of them.

    Parameters
    ----------
    q_s : float, dict, str or None
        The chance of being in the subcohort: one number, one per stratum, or a column. None
        estimates it from the data, which lowers the variance.
    q_c : float, dict, str or None
        The chance that a case outside the subcohort is sampled, given in the same ways.
    subcohort : str, optional
        A column that marks the subcohort. With ``q_c=1``, the sample is it plus all cases.
        Without it, every sampled non-case is taken as a random member of the subcohort. That is
        wrong if some were measured for being cases later on, or cases of another subtype.
    sampled : str, optional
        A column that marks the phase II sample. By default, the rows with the expensive variables.
    expensive : str or list of str, optional
        The expensive variables. By default, those that are missing outside the sample.
    strata : str or list of str, optional
        Columns within whose levels the sampling was done.
    sampling : {"bernoulli", "fixed"}
        Whether each subject was drawn independently, or a fixed number without replacement. With
        ``"fixed"`` the weights use the fractions actually sampled, and `q_s` and `q_c` are checked.

    See Also
    --------
    TwoPhase : Any other sample, such as one that lost some assays.

    Notes
    -----
    Each sampled subject is weighted by the inverse of the chance of being sampled. That chance is
    ``q_s`` for a non-case, and ``q_s + (1 - q_s) * q_c`` for a case. An estimated chance is the
    share that was sampled, within each stratum and case status.

    Pass the whole cohort as the data: the update uses the subjects who were not sampled.

    References
    ----------
    Qingning Zhou and Kin Yau Wong, *Improving estimation efficiency of case-cohort study with
    interval-censored failure time data*, arXiv:2310.15070.

    Examples
    --------
    >>> import icformula as icf
    >>> icf.CaseCohort(q_s=0.2, q_c=0.5, subcohort="subcohort")
    CaseCohort(q_s=0.2, q_c=0.5, subcohort='subcohort')
    """

    q_s: Fraction = None
    q_c: Fraction = 1.0
    _: KW_ONLY
    subcohort: str | None = None
    sampled: str | None = None
    expensive: str | Sequence[str] | None = None
    strata: str | Sequence[str] | None = None
    sampling: Literal["bernoulli", "fixed"] = "bernoulli"

    def __post_init__(self) -> None:
        check_choice("sampling", self.sampling, ["bernoulli", "fixed"])
        check_column_name("subcohort", self.subcohort)
        check_column_name("sampled", self.sampled)
        for name in ("expensive", "strata"):
            object.__setattr__(self, name, column_names(name, getattr(self, name)) or None)
        for name in ("q_s", "q_c"):
            object.__setattr__(self, name, self._checked_fraction(name, getattr(self, name)))

    def __repr__(self) -> str:
        return show_call(self)

    def sampling_columns(self) -> list[str]:
        """The columns that say who was sampled, or with what chance."""
        return [v for v in (self.q_s, self.q_c, self.subcohort, self.sampled) if isinstance(v, str)]

    def plan(self, roster: Roster) -> Plan:
        """The sample and its weights, checked against the cohort. :class:`Model` calls this."""
        cells = Cells.cross(roster, list(self.strata or ()))
        q_s, q_c = (self._per_subject(name, roster, cells) for name in ("q_s", "q_c"))
        all_cases = bool(np.all(q_c == 1))
        stated = np.where(roster.is_case, np.where(q_c == 1, 1, q_s + (1 - q_s) * q_c), q_s)
        stated[q_s == 1] = 1
        sampled, expensive = self._find_sample(roster, q_s, all_cases)

        if (skipped := ~sampled & (stated == 1)).any():
            claim = (
                "q_s=1 says that everyone"
                if np.any(q_s[skipped] == 1)
                else "q_c=1 says that every case"
            )
            raise DesignError(
                f"{claim} is sampled, but {roster.name(skipped)} are not. Give the fraction that "
                "was sampled, or None to estimate it. If assays were lost, use TwoPhase, with the "
                "design's strata. If a blank means below the detection limit, mark the sample with "
                "sampled=, and write detected(x, limit, blanks='below')."
            )
        if sampled.all():
            if np.isnan(stated).any():
                raise DesignError(
                    "Every row is sampled, so the sampling fractions cannot be estimated. If the "
                    "table holds only the phase II sample, give q_s and q_c. If values outside the "
                    "sample are coded as 0, mark the sample with sampled=."
                )
            return make_plan(roster, cells, sampled, stated, expensive)
        require_expensive(roster, expensive)
        notes = [] if roster.is_accepted else self._check_counts(cells, sampled, stated)
        probability = np.full(len(roster), np.nan) if self.sampling == "fixed" else stated
        if np.isnan(probability).any():
            self._refuse_varying_fractions(cells, q_s=q_s, q_c=q_c)
        plan = make_plan(roster, cells, sampled, probability, expensive)
        plan.notes.extend(notes)
        return plan

    def _find_sample(self, roster: Roster, q_s: Floats, all_cases: bool) -> tuple[Mask, list[str]]:
        named = self.expensive or ()
        subcohort = roster.indicator(self.subcohort) if self.subcohort else None
        if self.sampled:
            sampled = roster.indicator(self.sampled)
            expensive = find_expensive(roster, named, ~sampled)
        elif subcohort is not None:
            eligible = subcohort | roster.is_case
            expensive = find_expensive(roster, named, ~eligible)
            if all_cases or (eligible.all() and not expensive):
                return eligible, expensive
            present = measured(roster, expensive, need_all=False)
            if present.all() and not eligible.all():
                raise DesignError(
                    f"{quote(expensive)} has a value even outside the sample, so it cannot show "
                    "which cases were sampled. Mark the sample with sampled=."
                )
            sampled = subcohort | (roster.is_case & present)
        elif np.all(q_s == 1):
            return np.ones(len(roster), dtype=bool), mostly_missing(roster, named, None, 0)
        else:
            share = 0.5 if self.q_s is None else 1 - float(q_s.mean())
            expensive = mostly_missing(roster, named, None, share)
            sampled = measured(roster, expensive, need_all=False)
        if (
            subcohort is not None
            and (odd := (sampled != subcohort) & (subcohort | ~roster.is_case)).any()
        ):
            raise DesignError(
                f"'{self.sampled}' and '{self.subcohort}' disagree in {roster.name(odd)}: a "
                "case-cohort sample is the subcohort plus cases. Correct them, or use TwoPhase, "
                "with the design's strata."
            )
        return sampled, expensive

    def _refuse_varying_fractions(self, cells: Cells, **fractions: Floats) -> None:
        """A fraction is estimated for a whole cell, so all in it must have had the same chance."""
        for name, values in fractions.items():
            means = cells.count(values) / np.maximum(cells.count(), 1)
            if np.any(np.abs(values - means[cells.index]) > 1e-9):
                raise DesignError(
                    f"{name}='{getattr(self, name)}' varies within a stratum whose fraction is "
                    "estimated or fixed. Name the columns that it depends on in strata=."
                )

    def _check_counts(self, cells: Cells, sampled: Mask, stated: Floats) -> list[Note]:
        """Refuse counts that the stated fractions cannot give, and note unlikely counts."""
        size, taken = cells.count().astype(int), cells.count(sampled).astype(int)
        chance = np.minimum(cells.count(stated) / np.maximum(size, 1), 1)
        p_values = count_p_values(size, taken, cells.count(stated))
        worst = int(p_values.argmin())
        if p_values[worst] >= thresholds.COUNT_NOTE_P:
            return []
        name = "q_c" if worst % 2 else "q_s"
        message = (
            f"{taken[worst]:,} of the {size[worst]:,} {cells.describe(worst)} are sampled "
            f"({taken[worst] / size[worst]:.1%}), but {name}={getattr(self, name)!r} implies about "
            f"{size[worst] * chance[worst]:,.0f} ({chance[worst]:.1%}). Correct {name}, or pass "
            f"{name}=None to estimate it."
        )
        if p_values[worst] < thresholds.COUNT_REFUSAL_P:
            raise DesignError(message)
        return [Note(message, "unlikely_counts", serious=True)]

    def _checked_fraction(self, name: str, value: Any) -> Fraction:
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, Mapping | pd.Series):
            if not self.strata:
                raise DesignError(f"{name} is given per stratum, so name the column in strata=.")
            keys = ((key if isinstance(key, tuple) else (key,), q) for key, q in value.items())
            return {", ".join(map(level_label, key)): _probability(name, q) for key, q in keys}
        return _probability(name, value)

    def _per_subject(self, name: str, roster: Roster, cells: Cells) -> Floats:
        value = getattr(self, name)
        if isinstance(value, str):
            values = roster.numbers(value)
            if (bad := ~((values > 0) & (values <= 1))).any():
                raise DesignError(
                    f"{name}='{value}' is not a probability above 0 in {roster.name(bad)}. "
                    "Give every subject one."
                )
            return values
        if isinstance(value, Mapping):
            if absent := [label for label in cells.strata if label not in value]:
                raise DesignError(
                    f"{name} has no value for the stratum {quote(absent)}; it has {quote(value)}."
                )
            return np.array([value[label] for label in cells.strata])[cells.index // 2]
        return np.full(len(roster), np.nan if value is None else value)


def _probability(name: str, value: Any) -> float:
    if isinstance(value, Real) and (0 < float(value) <= 1 or (name, value) == ("q_c", 0)):
        return float(value)
    percentage = isinstance(value, Real) and 1 < float(value) <= 100
    hint = f" For {value:g}%, write {value / 100:g}." if percentage else ""
    raise DesignError(f"{name} is a probability, above 0 and at most 1, not {value!r}.{hint}")
