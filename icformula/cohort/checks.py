"""Data that would give a wrong number, or none, refused with the cause and the cure."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.design.plan import Plan
from icformula.design.sampling import Sampling
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, DesignError, FormulaError, name_rows, quote
from icformula.formula.assay_calls import laboratory_names
from icformula.formula.encoding import ModelMatrix
from icformula.formula.syntax import backtick
from icformula.formula.terms import Terms, term_text
from icformula.limits import MAX_STRATA
from icformula.notes import Note
from icformula.tables.columns import level_label
from icformula.tables.table import Table
from icformula.utils.arrays import Ints

ANY_STRATA = (
    "Without a design, proportional hazards with recorded times, as in Surv(time, event), can have "
    "strata of any size and number. For matched sets, write case ~ X + strata(set)."
)
_OWN_KNOTS = (
    "rcs() includes the straight line, and has the whole cohort's knots. For a subgroup, give its "
    "own, as in rcs(x, c(70, 75, 85))."
)


def cohort_weight_notes(sampling: Sampling, labels: pd.Index) -> list[Note]:
    if (weights := sampling.cohort_weights) is None:
        return []
    given, design = (
        np.log(w[sampling.sampled_rows]) for w in (weights, sampling.row_weights + 1e-300)
    )
    if np.ptp(design) > 0.1 and np.std(given - design) < 0.2 * np.std(design):
        text = (
            "weights= is nearly proportional to the design's own weights, which the fit already "
            "has. If they are the same weights, they now count twice, and the fit is biased: leave "
            "weights= out."
        )
        return [Note(text, "weights_twice", serious=True)]
    share = weights / sampling.whole_weights.sum()
    if not (extreme := (weights > thresholds.EXTREME_WEIGHT) & (share > 0.01)).any():
        return []
    text = (
        f"weights= is up to {weights.max():.3g} times its mean, in {name_rows(extreme, labels)}, "
        f"so one subject holds {share.max():.0%} of the cohort's weight. The intervals may be too "
        "narrow. Check those rows for mistakes; then stabilise or truncate the weights."
    )
    return [Note(text, "extreme_weights", serious=True)]


def refuse_uninformative(outcomes: Outcomes, response: str) -> None:
    if not outcomes.is_event.any():
        raise DataError(
            f"There are no cases: every row of {response} is right-censored. Check how events "
            "are coded."
        )
    if not np.any(outcomes.left > outcomes.entry):
        raise DataError(
            f"Nobody in {response} is ever seen event-free: every left end is 0 or the entry time, "
            "so the risk has no finite estimate. Give each subject's last event-free time."
        )
    if outcomes.is_exact.any() and np.ptp(outcomes.times()) == 0:
        raise DataError(
            f"Every time in {response} is the same, so exact times cannot give a hazard. "
            "Write each event as the interval (0, time]."
        )


def refuse_empty_columns(names: Sequence[str], table: Table) -> None:
    for name in names:
        if table.missing(name).all():
            raise DataError(
                f"'{name}' is empty: it is missing in all {len(table):,} rows. Check how the table "
                "was read or merged, or take it out of the formula."
            )


def refuse_unmeasured(terms: Terms, table: Table, plan: Plan, rows: Ints) -> None:
    in_sample = np.zeros(len(table), dtype=bool)
    in_sample[rows] = True
    names, of_laboratory = terms.variables(table.names), laboratory_names(terms.factors())
    for name in sorted(names, key=lambda name: name in of_laboratory):
        if (lost := table.missing(name) & in_sample).any():
            if name in of_laboratory:
                raise DataError(
                    f"'{name}' is missing in {name_rows(lost, table.labels)}, which are in the "
                    "sample. Every assay needs its batch and its limit. Fill them in; or if those "
                    "assays were lost, mark the others in TwoPhase(sampled=)."
                )
            raise DesignError(
                f"The expensive variable '{name}' is missing inside the sample, in "
                f"{name_rows(lost, table.labels)}. {_cure_for_lost_assays(plan)} That is wrong "
                "for a blank that means below the detection limit: "
                f"write detected({backtick(name)}, limit, blanks='below')."
            )
        if name not in of_laboratory:
            refuse_zero_coding(table.column(name), plan)


def _cure_for_lost_assays(plan: Plan) -> str:
    if plan.sampling.sets is not None:
        return (
            "If assays were lost at random, mark only the others as sampled. Give controls= the "
            "mean number that is left. If cases were lost too, pass all_cases=False, and give that "
            "number in a column, so that the lost cases' risk sets still count."
        )
    weights = plan.sampling.weights
    by_cell = pd.Series(weights[weights > 0]).groupby(plan.cells.index[weights > 0])
    if np.any(by_cell.nunique() > 1):  # which estimated fractions would lose
        return (
            "If assays were lost at random, mark the lost ones as false in a column that is true "
            "for everyone else who had a specimen. Then use TwoPhase('sampled', "
            "prob='probability', available='column')."
        )
    return (
        "If only some cases were sampled, give q_c. If assays were lost at random, use TwoPhase() "
        "with the design's strata, which reweights those who were measured."
    )


def refuse_zero_coding(column: pd.Series, plan: Plan) -> None:
    """A whole cohort with 0 for the unmeasured looks like a table of sampled rows."""
    weights = plan.sampling.row_weights
    if column.dtype.kind != "f" or weights.min() == 0 or weights.max() == 1:
        return
    zero = column.to_numpy(dtype=float) == 0
    upweighted = weights > weights.min()
    if (
        upweighted.any()
        and zero[upweighted].mean() > 0.3
        and not zero[~upweighted].any()
        and column.nunique() > 10
    ):
        raise DesignError(
            f"'{column.name}' is exactly 0 in {name_rows(zero, column.index)}, and never in a "
            "case. If 0 means not measured, make it missing, or mark the sample with sampled=."
        )


def refuse_expensive_auxiliaries(names: Sequence[str], table: Table, plan: Plan) -> None:
    outside = plan.sampling.row_weights == 0
    for name in names:
        if name in plan.expensive:
            raise FormulaError(
                f"The working model uses '{name}', which is expensive. It may use only variables "
                f"known for the whole cohort: replace it, as in aux({name}=cheap_proxy)."
            )
        missing = table.missing(name)
        if outside.any() and missing[outside].mean() > 0.5 >= missing[~outside].mean():
            raise DataError(
                f"The auxiliary '{name}' is missing outside the sample, in "
                f"{name_rows(missing, table.labels)}. An auxiliary must be known for the whole "
                "cohort. Add its real values, or take it out of the working model. Made-up values "
                "for the unsampled subjects would bias the update."
            )


def refuse_placeholders(names: Sequence[str], table: Table, plan: Plan) -> None:
    """Refuse a cheap variable with one value outside the sample, unless chance explains it."""
    weights = plan.sampling.row_weights
    outside, inside = np.flatnonzero(weights == 0), plan.sampling.sampled_rows
    represented = weights[inside] - 1
    if len(outside) == 0 or not represented.any():
        return
    # The smaller of the two groups limits what a run of equal values can show.
    effective_size = min(len(outside), represented.sum() ** 2 / (represented @ represented))
    for name in names:
        values = table.column(name).to_numpy()
        if values.dtype == object:
            values = np.where(pd.isna(values), np.nan, values)  # pd.NA cannot be compared
        placeholder = values[outside[0]]
        if np.any(values[outside] != placeholder):
            continue
        share = represented @ (values[inside] == placeholder) / represented.sum()
        if share**effective_size < thresholds.NOT_BY_CHANCE_P:
            raise DataError(
                f"'{name}' is {level_label(placeholder)} in every row outside the sample, "
                f"{name_rows(weights == 0, table.labels)}, but varies inside it. If that means not "
                "measured, name it in expensive=, and keep it out of the working model."
            )


def refuse_levels_without_cases(matrix: ModelMatrix, table: Table, outcomes: Outcomes) -> None:
    rows, encoding, pieces = matrix.covariates.piece_rows, matrix.encoding, matrix.covariates.pieces
    may_hold_event = outcomes.is_event[rows]
    if pieces is not None:
        may_hold_event &= pieces.stop > outcomes.left[rows]
    for text, values in matrix.categories.items():
        with_cases = set(values[may_hold_event].unique().tolist())
        for level in encoding.levels.get(text, []):
            if level in with_cases:
                continue
            if not (values == level).any():
                raise DataError(
                    f"No row in the fit has level '{level}' of '{text}'. Take it out of the levels."
                )
            members = (values == level).to_numpy()
            cure = (
                "Merge it with a similar level. Removing its rows would select on the outcome, and "
                "make the cohort's risks too high."
            )
            if (1 - members.mean()) ** outcomes.is_event[rows].sum() < thresholds.NOT_BY_CHANCE_P:
                cure = (
                    "Chance cannot explain that. If the level means not measured, make it missing, "
                    "and pass a design such as CaseCohort(): merging it with another level, or "
                    "removing its rows, would bias the fit."
                )
            raise DataError(
                f"Level '{level_label(level)}' of '{text}' has no cases among its "
                f"{name_rows(members, table.labels[rows])} in the fit, so its coefficient is "
                f"infinite. {cure}"
            )


def refuse_unsampled_levels(matrix: ModelMatrix, table: Table, plan: Plan) -> None:
    rows, encoding = matrix.covariates.rows, matrix.encoding
    if len(rows) == len(table):
        return
    factors = {name for name, kind in encoding.kinds.items() if kind}
    for name in sorted((factors | encoding.terms.declared_factors()) - set(plan.expensive)):
        column = table.column(name)
        absent = ~column.isin(column.iloc[rows].unique()).to_numpy(dtype=bool) & ~table.missing(
            name
        )
        if absent.any() and any(name in text for text in matrix.categories):
            raise DataError(
                f"Level {quote(map(level_label, column[absent].unique()), 3)} of '{name}', in "
                f"{name_rows(absent, table.labels)}, is absent from the sample, so its effect "
                "cannot be estimated. Merge it with a similar level. Removing its rows would "
                "select on who was sampled, and so on the outcome."
            )


def refuse_reading_other_rows(matrix: ModelMatrix) -> None:
    if factors := matrix.encoding.reading_other_rows:
        raise FormulaError(
            f"In {quote(factors)}, a row's value depends on the other rows, so latent() cannot "
            "find it for the unsampled. Write the numbers out, or use per_sd() or quantiles()."
        )


def refuse_many_baselines(n_strata: int) -> None:
    if n_strata > MAX_STRATA:
        raise DataError(
            f"strata() makes {n_strata:,} strata, each with its own baseline; the limit is "
            f"{MAX_STRATA}. Merge them; for several rows per subject, use cluster(). {ANY_STRATA}"
        )


def refuse_too_few_subjects(matrix: ModelMatrix, sampling: Sampling) -> None:
    count = sampling.count_independent(matrix.covariates.rows)
    if count <= max(len(matrix.names), 1):
        raise DataError(
            f"{count} independent subjects cannot give standard errors for {len(matrix.names)} "
            "coefficients. Check cluster(), or use fewer terms."
        )


def refuse_redundant_columns(matrix: ModelMatrix, sampled: bool) -> None:
    covariates, names = matrix.covariates, matrix.names
    where = " in the sample" if sampled else ""
    for column, partners in covariates.redundant_columns().items():
        _refuse_empty_cell(matrix, matrix.terms[column], where)
        if partners:
            cure = _OWN_KNOTS if names[column].startswith("rcs(") else "Drop one of them."
            if any(spline in names[column] for spline in ("cr(", "cc(")):
                cure = "Drop one of them; give a cr() or cc() spline constraints='center'."
            raise DataError(
                f"'{names[column]}' is collinear with {quote(names[k] for k in partners)}{where}, "
                "counting the baseline as an intercept, so their effects cannot be told apart. "
                + cure
            )
        if covariates.n_strata > 1:
            raise DataError(
                f"'{names[column]}' is constant within each stratum{where}, so the baselines "
                "absorb it. Drop it; for an effect of x in each stratum, write x:strata(g)."
            )
        raise DataError(f"'{names[column]}' is constant{where}, so it shows no effect. Drop it.")
    for term in matrix.encoding.terms.terms:
        if len(term) == 1 and len(matrix.encoding.levels.get(term[0].text, "many")) == 1:
            raise DataError(
                f"'{term[0].text}' is constant{where}: it has one level. Drop it from the formula."
            )


def _refuse_empty_cell(matrix: ModelMatrix, text: str, where: str) -> None:
    """Of an interaction between factors, or columns of 0 and 1."""
    term = next(term for term in matrix.encoding.terms.terms if term_text(term) == text)
    factors = {}
    for name in (factor.text for factor in term):
        if name in matrix.categories:
            factors[name] = matrix.categories[name].to_numpy()
        elif name in matrix.names:
            values = matrix.covariates.matrix[:, matrix.names.index(name)]
            factors |= {name: values} if np.isin(values, (0, 1)).all() else {}
    for first, second in combinations(factors, 2):
        counts = pd.crosstab(factors[first], factors[second])
        if len(empty := np.argwhere(counts.to_numpy() == 0)):
            one, other = counts.index[empty[0, 0]], counts.columns[empty[0, 1]]
            raise DataError(
                f"Nobody{where} has both {first} = '{level_label(one)}' and {second} = "
                f"'{level_label(other)}', so '{text}' cannot be estimated. Drop that interaction, "
                "or use a column of the combinations in place of both. If one of the two has many "
                "levels, you can also merge that level, or leave it out with subset=."
            )
