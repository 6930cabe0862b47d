"""Survival curves and cumulative incidences by group that assume no model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icformula import combinations, thresholds
from icformula.cohort import checks
from icformula.cohort.cohort import Cohort
from icformula.cohort.transition_checks import transition_notes
from icformula.design.designs import Design
from icformula.design.sampling import Sampling
from icformula.engine.outcomes import Outcomes
from icformula.errors import (
    ArgumentError,
    DataError,
    FormulaError,
    UnavailableError,
    check_choice,
    check_fraction,
    name_rows,
    quote,
    warn,
)
from icformula.estimation.request import Missing, Request
from icformula.formula.functions import CURVES
from icformula.formula.parse import Formula, WorkingPart
from icformula.formula.scope import callers_scope, evaluate
from icformula.formula.terms import Factor, Terms
from icformula.formula.variables import prepare_variables
from icformula.inference.log_rank import LogRank
from icformula.inference.turnbull import Turnbull, total_at_risk
from icformula.inference.turnbull_band import TurnbullBand
from icformula.inference.turnbull_causes import CompetingCauses
from icformula.manuscript.curve_comparison import Comparison
from icformula.notes import Note
from icformula.postestimation.curves import refuse_too_many, share_of_risk
from icformula.postestimation.prediction import ENDS
from icformula.presentation.labels import Labels
from icformula.presentation.numbers import round_times, round_up
from icformula.storage.netcdf import LockedDataset
from icformula.tables.columns import as_frame, crossed_levels, level_label
from icformula.utils.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CurveKind = Literal["survival", "risk"]

_MOST_GROUPS = 20
_MOST_TIMES, _EVEN_TIMES = 1000, 200


class SurvivalCurves(LockedDataset):
    """The result of :func:`turnbull`: an xarray Dataset that has :meth:`plot` and :meth:`test`."""

    __slots__ = ()

    def plot(  # type: ignore[override]
        self,
        kind: CurveKind | None = None,
        *,
        bands: bool = True,
        at_risk: bool = True,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the curves, and return the axes.

        Parameters
        ----------
        kind : {"survival", "risk"}, optional
            By default, the one that was computed. With competing causes it must be that one.
        bands, at_risk : bool
            Whether to show the intervals, and the numbers at risk below the plot.
        ax : matplotlib.axes.Axes, optional
        """
        from icformula.presentation import plots

        kind = self.attrs["kind"] if kind is None else kind
        check_choice("kind", kind, get_args(CurveKind))
        if "causes" in self.attrs and kind != self.attrs["kind"]:
            raise ArgumentError(
                "With competing causes, a risk is not 1 minus the survival. Call turnbull() with "
                f'kind="{kind}".'
            )
        ax = plots.survival_curves(self, kind, bands, at_risk, ax)
        if "causes" in self.attrs:
            ax.set_ylabel(self.attrs["quantity"], parse_math=False)
        return ax

    def test(self) -> pd.DataFrame:
        """Test whether the groups have the same hazard, by a weighted, generalised log-rank test.

        With exact times and independent, unweighted subjects, it is the test of R's ``survdiff``.

        Returns
        -------
        pandas.DataFrame
            One row, named by its hypothesis, with ``chi2``, ``df`` and ``p_value``.

        Notes
        -----
        It covers the follow-up from ``since`` to the end, whichever ``times`` were asked for. It
        compares the groups that are left after ``sel(group=...)``, within any ``strata()``.

        With competing causes and ``kind="survival"``, it tests the hazard of any cause. With
        ``kind="risk"`` it tests the cause-specific hazard, and needs the time of each event. That
        is not Gray's test: incidences can also differ because the other causes do.
        """
        comparison = self.encoding.get("comparison")
        names = np.ravel(self["group"]).tolist() if "group" in self.coords else []
        known = set(names) & set(comparison.curve.categories if comparison else ())
        if comparison is None or set(self.dims) - {"group", "time"} or len(known) < len(names):
            raise UnavailableError(
                "These curves no longer know their subjects. Call test() on the result of "
                "turnbull(), or on a selection of its groups."
            )
        return comparison.test(names)


def turnbull(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    times: ArrayLike | None = None,
    kind: CurveKind = "survival",
    since: float | None = None,
    outcome: str | int | None = None,
    level: float = 0.95,
    labels: Mapping[Any, str] | None = None,
    subset: str | ArrayLike | None = None,
    frequency: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    id: str | ArrayLike | None = None,
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
) -> SurvivalCurves:
    """Estimate the cohort's survival curve or cumulative incidence in each group, without a model.

    This is Turnbull's estimator. If the times are exact it is Kaplan-Meier's or, with competing
    causes, Aalen and Johansen's.

    Parameters
    ----------
    formula : str
        As in ``"Surv_ic(L, R) ~ quantiles(hdl, 4)"``. Several terms are crossed, and ``~ 1`` gives
        one curve. ``strata()`` splits the curves too, and stratifies their test. Competing causes
        are written as in :class:`Model`: ``Surv_ic(L, R, cause=C, of="relapse")``.
    data, design, subset, frequency, weights, id, missing, context
        As in :class:`Model`.
    times : sequence of float, optional
        By default, a fine grid that includes the times at which the curves change.
    kind : {"survival", "risk"}
        With competing causes, the risk is the cumulative incidence of one cause, and survival is
        the chance of being free of them all.
    since : float, optional
        Give the curves of those who are event-free at this time, as an age scale needs. By
        default it is the first entry, or the last group's first entry if that is much later.
    outcome : str, optional
        The competing cause whose risk is wanted, if not the one in ``of=``.
    level : float
        The coverage of the pointwise intervals.
    labels : dict, optional
        For the plot, as in :func:`regression_table`.

    Returns
    -------
    SurvivalCurves
        ``estimate``, ``lower``, ``upper``, ``at_risk`` and ``sampled_at_risk``, by ``group`` and
        ``time``. A curve is missing after its group's follow-up has ended.

    See Also
    --------
    Fit.predict : Curves from a model, which can adjust for covariates.

    Notes
    -----
    If the groups are known for everyone, the curves come from the whole cohort. Otherwise they
    come from the weighted sample, and ``at_risk`` is an estimate of the cohort's number. A subject
    is at risk until the last visit, or the visit that finds the event.

    Between two rounds of visits the data do not say when the events happened, so the band is wider
    there.

    Examples
    --------
    >>> import icformula as icf
    >>> wilms, design = icf.datasets.load_wilms(), icf.CaseCohort(subcohort="subcohort")
    >>> curves = icf.turnbull("Surv_ic(L, R) ~ histology", wilms, design, times=[5])
    >>> curves["estimate"].values.round(2).tolist()
    [[0.89], [0.6]]
    """
    check_choice("kind", kind, get_args(CurveKind))
    check_fraction("level", level)
    by_row = {"subset": subset, "frequency": frequency, "weights": weights, "id": id}
    request, frame = Request.checked(design, "auto", "ph", missing, **by_row), as_frame(data)
    parsed = request.parse(formula, frame, task=combinations.TURNBULL)
    scope = callers_scope() if context is None else context
    no_working_model = replace(parsed, working=tuple(_declaring(parsed)), latent=None)
    cohort = request.cohort(no_working_model, frame, scope, describes=True)
    rows, sampling = _representatives(cohort)
    named, outcomes = Labels.checked(labels), cohort.outcomes[rows]
    cause = _chosen_cause(outcomes, kind, outcome)
    columns = _group_columns(cohort, rows)
    groups, group_labels = _groups(cohort, rows, columns, named)
    earliest = _start(outcomes.ending, since)

    members = [rows[groups.codes == k] for k in range(len(groups.categories))]
    estimator = Turnbull if cause is None else CompetingCauses
    analysed = cohort.outcomes.ending if cause is None else cohort.outcomes
    fits = [estimator.fit(analysed[own], sampling.fit_weights[own]) for own in members]
    any_cause = [fit if isinstance(fit, Turnbull) else fit.any_cause for fit in fits]

    def curves_from(start: float) -> list[Turnbull]:
        return [f if isinstance(f, Turnbull) else f.incidence(cause or 0, start) for f in fits]

    times = None if times is None else _checked_times(times, earliest, len(fits))
    until = np.inf if times is None else times.max()
    by_group = dict(zip(groups.categories, any_cause, strict=True))
    start, moved = _common_start(
        by_group, curves_from(earliest), earliest, until, since is not None
    )
    curves, last = curves_from(start), [curve.outcomes.last_seen.max() for curve in any_cause]
    grid = _grid(curves, start, last) if times is None else times
    notes = [*_data_notes(cohort, rows), *moved]
    values, for_test = np.empty((5, len(members), len(grid))), {}
    for k, (name, followed) in enumerate(by_group.items()):
        hazard = TurnbullBand(curves[k], sampling, members[k]).hazard(start, grid, level)
        values[:3, k] = np.exp(-hazard[[0, 2, 1]]) if kind == "survival" else -np.expm1(-hazard)
        values[:3, k, grid > last[k]] = np.nan
        values[3:, k] = _at_risk(followed.outcomes, grid, followed.weights)
        n_non_cases = followed.outcomes.count(~cohort.outcomes.is_event[members[k]])
        for_test[name] = _few_non_cases(name, n_non_cases, sampling)
        values[1:3, k] *= np.nan if for_test[name] and not n_non_cases else 1
        notes += for_test[name] or _few_at_risk(name, followed, start)
    for note in notes:
        warn(note)

    names = [*ENDS, "at_risk", "sampled_at_risk"]
    result = SurvivalCurves(
        {name: (("group", "time"), array) for name, array in zip(names, values, strict=True)},
        {"group": groups.categories.tolist(), "label": ("group", group_labels), "time": grid},
        {
            "formula": formula,
            "by": "; ".join(named.of_factor(f, cohort.learnt) for f in parsed.target.factors()),
            "kind": kind,
            "since": start,
            "level": level,
            "weighted": int(weights is not None or np.any(sampling.row_weights[rows] != 1)),
            "notes": "\n".join(notes),
            **_about_causes(cohort, cause),
        },
    )
    strata = {f: column for f, column in columns.items() if f in parsed.target.strata}
    compared = {f: column for f, column in columns.items() if f not in strata}
    group, stratum = (_crossed(part, len(rows)).codes for part in (compared, strata))
    log_rank = LogRank(outcomes, sampling, rows, group, stratum, start)
    within = [factor.text for factor in strata]
    # xarray keeps the encoding through a selection, and does not write it to a file.
    result.encoding["comparison"] = Comparison(log_rank, cause, groups, within, for_test)
    return result


def _data_notes(cohort: Cohort, rows: Ints) -> list[Note]:
    formula, used = cohort.formula, np.bincount(rows, minlength=len(cohort.frame)) > 0
    notes = [*cohort.drop_notes, *cohort.plan.notes, *cohort.population.notes, *formula.notes]
    notes += transition_notes(formula, cohort.outcomes, cohort.table.labels)
    for suspect in cohort.suspect_values(formula.target.variables(cohort.table.names), used):
        if suspect.is_grouped_in(formula.target):
            notes.append(suspect.note(cohort.frame.index, "The curves take it as real."))
    return notes


def _chosen_cause(outcomes: Outcomes, kind: CurveKind, outcome: str | int | None) -> int | None:
    """The cause whose incidence is wanted. None is the event of any cause, or the only event."""
    if outcomes.transitions is None or kind == "survival":
        if outcome is not None:
            raise ArgumentError('outcome= needs competing causes in the response, and kind="risk".')
        return None
    name = outcomes.names[0] if outcome is None else level_label(outcome)
    check_choice("outcome", name, outcomes.names)
    return outcomes.names.index(name)


def _about_causes(cohort: Cohort, cause: int | None) -> dict[str, str]:
    """What the curves show, and how the labels of the causes were read."""
    if len(names := cohort.outcomes.names) == 1:
        return {}
    quantity = "Free of all causes" if cause is None else f"Cumulative incidence of {names[cause]}"
    censored = quote(cohort.reading.times.censoring, 20)
    return {"quantity": quantity, "causes": quote(names), "censored": censored}


def _declaring(formula: Formula) -> list[WorkingPart]:
    """No working model is fitted, but aux(X=...) still declares X expensive."""
    parts = formula.working or [WorkingPart()]
    return [WorkingPart(Terms(), dict.fromkeys(p.replaced, ""), False) for p in parts]


def _representatives(cohort: Cohort) -> tuple[Ints, Sampling]:
    sampling, names = cohort.sampling, cohort.formula.target.variables(cohort.table.names)
    if not cohort.is_known_for_everyone(names):
        checks.refuse_unmeasured(
            cohort.formula.target, cohort.table, cohort.plan, cohort.target_rows
        )
        return cohort.target_rows, sampling
    return np.arange(len(cohort.frame)), sampling.fully_measured()


def _group_columns(cohort: Cohort, rows: Ints) -> dict[Factor, pd.Series]:
    terms = cohort.formula.target
    for factor in terms.factors():
        if factor.text.partition("(")[0] in CURVES:
            raise FormulaError(f"'{factor}' gives no groups. Write quantiles(x, 4) or cut().")
    names = terms.variables(cohort.table.names)
    table, _ = prepare_variables(cohort.table, names, rows, names, terms.may_be_dates())
    return {f: evaluate(f, table, cohort.context, dict(cohort.learnt)) for f in terms.factors()}


def _crossed(columns: Mapping[Factor, pd.Series], n_rows: int) -> pd.Categorical:
    if not columns:
        return pd.Categorical.from_codes(np.zeros(n_rows, dtype=int), pd.Index(["all"]))
    return crossed_levels(list(columns.values()))


def _groups(
    cohort: Cohort, rows: Ints, columns: Mapping[Factor, pd.Series], labels: Labels
) -> tuple[pd.Categorical, list[str]]:
    """Each row's group, and each group's label."""
    terms, groups = cohort.formula.target, _crossed(columns, len(rows))
    if not columns:
        return groups, ["all"]
    if (lacking := groups.codes < 0).any():
        raise DataError(
            f"'{terms}' has no level in {name_rows(lacking, cohort.table.labels[rows])}. Make its "
            "levels or breaks cover every row."
        )
    if len(groups.categories) > _MOST_GROUPS:
        raise DataError(
            f"'{terms}' makes {len(groups.categories):,} groups; the limit is {_MOST_GROUPS}. "
            "Group a measurement first, as in quantiles(x, 4)."
        )
    first_rows = np.unique(groups.codes, return_index=True)[1]
    parts = [
        [labels.of_factor_level(factor, level, cohort.learnt) for level in column.iloc[first_rows]]
        for factor, column in columns.items()
    ]
    return groups, [", ".join(levels) for levels in zip(*parts, strict=True)]


def _start(outcomes: Outcomes, since: float | None) -> float:
    first, last = outcomes.entry.min(), outcomes.left.max()
    if since is None:
        return float(first)
    if not isinstance(since, int | float | np.number) or not first <= since < last:
        raise ArgumentError(f"since is one time from {first:g} to {last:g}, not {since!r}.")
    return float(since)


def _common_start(
    curves: Mapping[str, Turnbull],
    shown: list[Turnbull],
    start: float,
    until: float,
    is_stated: bool,
) -> tuple[float, list[Note]]:
    """A group that enters late misses the earlier risk, which the other groups' curves include.

    `curves` are for the event of any cause. Those that are `shown` may be for one of the causes.
    """
    late = max(curves, key=lambda name: curves[name].outcomes.entry.min())
    entry = float(curves[late].outcomes.entry.min())
    if entry <= start:
        return start, []
    times = np.array([start, min(entry, until), until])
    hazards = [
        curve.hazard(times)[1:] - curve.hazard(times[:1]) for curve in [*curves.values(), *shown]
    ]
    if until > entry and share_of_risk(*np.transpose(hazards)) <= thresholds.RISK_LEFT_OUT:
        return start, []
    problem = f"Nobody in the group '{late}' enters before time {entry:.6g}"
    alone = "For the whole curve of one group, choose it with subset=."
    if entry >= min(until, *(curve.outcomes.left.max() for curve in curves.values())):
        raise DataError(f"{problem}, so the groups cannot be compared over one span. {alone}")
    if is_stated:
        raise ArgumentError(
            f"{problem}, so its risk from since={start:g} is not known. Use "
            f"since={round_up(entry)} or later. {alone}"
        )
    text = f"{problem}. So all the curves start then, for those who are event-free. {alone}"
    return entry, [Note(text, "common_start")]


def _checked_times(times: ArrayLike, start: float, n_groups: int) -> Floats:
    values = np.atleast_1d(np.asarray(times))
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.all(values >= start):
        raise ArgumentError(f"times must be a list of numbers from {start:g} on, not {times!r}.")
    if len(values) == 0:
        raise ArgumentError("Give at least one time.")
    refuse_too_many(groups=n_groups, times=len(values))
    return values.astype(float)


def _grid(curves: list[Turnbull], start: float, last: list[float]) -> Floats:
    changes = np.unique(np.concatenate([[*c.ends, *c.starts[_is_wide(c)]] for c in curves]))
    picks = np.linspace(0, len(changes) - 1, min(len(changes), _MOST_TIMES)).round().astype(int)
    evenly = np.linspace(start, max(last), _EVEN_TIMES)  # the band changes between jumps too
    grid = np.concatenate([evenly, changes[picks], last, round_times(start, max(last))])
    return np.unique(grid[grid >= start])


def _is_wide(curve: Turnbull) -> Any:
    return curve.ends - curve.starts > 1e-12 * curve.ends


def _at_risk(outcomes: Outcomes, times: Floats, weights: Floats) -> Floats:
    """The weighted number, and the plain one. A row counts after its entry, the earliest at it."""
    counts = np.ones(len(outcomes)) if outcomes.counts is None else outcomes.counts
    first = outcomes.entry.min()
    entry = np.where(outcomes.entry == first, np.nextafter(first, -1), outcomes.entry)
    return total_at_risk(entry, outcomes.last_seen, [weights, counts], times)


def _few_non_cases(name: str, n_non_cases: int, sampling: Sampling) -> list[Note]:
    if n_non_cases >= thresholds.FEW or sampling.weights_in_table.max() <= 1.25:
        return []
    result = "Its band and any test are only rough"
    result = result if n_non_cases else "Its risk is far too high, with no band or valid test"
    text = (
        f"The curve of '{name}' rests on {n_non_cases or 'no'} sampled non-cases. {result}. "
        "Merge small groups."
    )
    return [Note(text, "curve_few_non_cases", serious=True)]


def _few_at_risk(name: str, curve: Turnbull, start: float) -> list[Note]:
    """Only before the risk set fills. The end of any curve rests on few, as its band shows."""
    outcomes, enough = curve.outcomes, 2 * thresholds.FEW
    drops = curve.ends[(curve.ends > start) & (curve.ends < outcomes.entry.max())]
    if len(drops):
        entries = np.nextafter(np.unique(outcomes.entry), np.inf)
        sizes = _at_risk(outcomes, entries, curve.weights)[1]
        drops = drops[drops < entries[sizes >= min(enough, sizes.max())].max()]
        drops = drops[_at_risk(outcomes, drops, curve.weights)[1] < enough]
    if len(drops) == 0:
        return []
    text = (
        f"The curve of '{name}' drops at time {drops[-1]:.4g}, when under {enough} "
        "of its subjects were at risk, and all of it after that is uncertain. Start later, "
        "with since=."
    )
    return [Note(text, "curve_few_at_risk", serious=True)]
