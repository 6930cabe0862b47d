"""Any phase II sample, from known probabilities or from the fractions seen in strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from icformula import thresholds
from icformula.design.arguments import check_column_name, column_names, show_call
from icformula.design.measured import find_expensive, measured, mostly_missing, require_expensive
from icformula.design.plan import Cells, Plan, make_plan
from icformula.design.roster import Roster
from icformula.errors import DesignError
from icformula.utils.arrays import Floats, Mask


@dataclass(frozen=True)
class TwoPhase:
    """Any sample of the cohort, such as cases and controls, or a sample that lost some assays.

    Without `prob` or `weights`, the sampling fraction is estimated within each combination of
    `strata` and case status.

    Parameters
    ----------
    sampled : str, optional
        A column that marks the phase II sample. By default, the rows with every expensive variable.
    prob : str, optional
        A column of known sampling probabilities.
    weights : str, optional
        A column of their inverses, in place of `prob`.
    strata : str or list of str, optional
        Columns that the sampling depended on. They are always crossed with case status.
    expensive : str or list of str, optional
        The expensive variables. By default, those that are missing outside the sample.
    available : str, optional
        A column that is false for those with no specimen, or whose assay was lost. The others of
        their stratum and case status stand for them, so it must be a matter of chance within those.

    See Also
    --------
    CaseCohort : A random subcohort plus cases.

    Notes
    -----
    Estimated fractions assume that, within a stratum and case status, everyone had the same chance
    of being measured. The standard errors account for the estimation, and are smaller for it.

    Examples
    --------
    >>> import icformula as icf
    >>> icf.TwoPhase("assayed", strata=["sex", "center"])
    TwoPhase(sampled='assayed', strata=['sex', 'center'])
    """

    sampled: str | None = None
    _: KW_ONLY
    prob: str | None = None
    weights: str | None = None
    strata: str | Sequence[str] | None = None
    expensive: str | Sequence[str] | None = None
    available: str | None = None

    def __post_init__(self) -> None:
        for name in ("sampled", "prob", "weights", "available"):
            check_column_name(name, getattr(self, name))
        for name in ("expensive", "strata"):
            object.__setattr__(self, name, column_names(name, getattr(self, name)) or None)
        if self.prob and self.weights:
            raise DesignError("Give either prob or weights, which are its inverse, not both.")

    def __repr__(self) -> str:
        return show_call(self)

    def sampling_columns(self) -> list[str]:
        """The columns that say who was sampled, or with what chance."""
        return [name for name in (self.sampled, self.prob, self.weights, self.available) if name]

    def plan(self, roster: Roster) -> Plan:
        """The sample and its weights, checked against the cohort. :class:`Model` calls this."""
        column = self.prob or self.weights
        given = roster.numbers(column) if column else None
        sampled, expensive = self._find_sample(roster, given)
        if not sampled.all():
            require_expensive(roster, expensive)
        elif given is None:
            raise DesignError(
                "Every row is sampled, so the sampling fractions cannot be estimated. If the table "
                "holds only the phase II sample, give prob= or weights=."
            )
        probability = np.full(len(roster), np.nan)
        if given is not None:
            with np.errstate(divide="ignore"):
                probability = given if self.prob else 1 / given
            if (bad := sampled & ~((probability > 0) & (probability <= 1 + 1e-9))).any():
                rule = "probability, above 0 and at most 1" if self.prob else "weight, 1 or more"
                raise DesignError(
                    f"'{column}' is not a sampling {rule}, in {roster.name(bad)}. Give each "
                    "sampled subject one, and do not normalise them. The cohort's own survey "
                    "weights belong in Model(weights=), or --cohort-weights."
                )
            probability = np.where(sampled, np.minimum(probability, 1), 1)
        cells = Cells.cross(roster, list(self.strata or ()))
        if self.available:
            # Times the share who had a specimen, and the weighted share whose assay succeeded.
            usable, weights = roster.indicator(self.available), sampled / probability
            is_unlikely = np.prod(probability[sampled]) < thresholds.NOT_BY_CHANCE_P
            if is_unlikely and not sampled.all() and not usable[~sampled].any():
                raise DesignError(
                    f"'{self.available}' is false for everyone outside the sample. It must stay "
                    "true for those who had a specimen and were not drawn. Make it false only for "
                    "a lacking specimen, or for a sampled subject whose assay was lost."
                )
            with np.errstate(invalid="ignore", divide="ignore"):
                shares = cells.count(usable | sampled) / cells.count()
                shares *= cells.count(weights * usable) / cells.count(weights)
            shares[shares == 0] = np.nan  # which make_plan refuses
            sampled, probability = sampled & usable, probability * shares[cells.index]
        return make_plan(roster, cells, sampled, probability, expensive)

    def _find_sample(self, roster: Roster, given: Floats | None) -> tuple[Mask, list[str]]:
        named = self.expensive or ()
        if self.sampled:
            sampled = roster.indicator(self.sampled)
            return sampled, find_expensive(roster, named, ~sampled)
        weightless = None if given is None or np.all(given > 0) else ~(given > 0)
        expensive = mostly_missing(roster, named, weightless)
        if given is not None and weightless is None and not expensive:
            return np.ones(len(roster), dtype=bool), expensive
        sampled = measured(roster, expensive, need_all=True)
        if weightless is not None and sampled.all():
            return ~weightless, expensive
        return sampled, expensive
