"""Wald tests written as text, and the score tests of proportionality."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy.special import chdtrc, fdtrc

from icformula import combinations
from icformula.engine.solution import scaled_pinv
from icformula.errors import ArgumentError, FormulaError, UnavailableError, suggest, warn
from icformula.inference.reliability import is_unsupported
from icformula.inference.wald import ratio_names, rubin_df, wald_columns
from icformula.notes import Note
from icformula.postestimation.curves import WITHHELD, Curves
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OPERATORS = r"\s()+\-*/=,"


def wald_tests(
    stored: StoredFit, hypotheses: str | Sequence[str] | None, level: float, estimator: str | None
) -> pd.DataFrame:
    """For each hypothesis C beta = v, the statistic is (C beta - v)' (C V C')^-1 (C beta - v)."""
    curves, columns = Curves.saved(stored, estimator), stored.columns
    coefficients, terms = curves.coefficients, slice(len(columns))
    covariance, unsupported = curves.covariance[terms, terms], curves.unsupported[terms]
    by_term = _term_contrasts(columns)
    listed = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if listed is None:
        listed = list(by_term)
    if not isinstance(listed, Sequence | Mapping) or not all(isinstance(h, str) for h in listed):
        raise ArgumentError(f"A hypothesis is text, such as 'X = 0', not {hypotheses!r}.")
    rows: dict[str, dict[str, Any]] = {}
    for text in listed:
        if text.strip() in by_term:
            contrast = by_term[text.strip()]
            values = np.zeros(len(contrast))
        else:
            contrast, values = _parse(text, list(columns))
        estimate, variance = contrast @ coefficients, contrast @ covariance @ contrast.T
        if is_unsupported(contrast @ unsupported, np.sqrt(np.abs(np.diag(variance)))).any():
            warn(Note(f"The test of {text!r} {WITHHELD}", "withheld"))
            variance = np.full_like(variance, np.nan)
        single, df = np.full((2, 1), np.nan), None
        if len(values) == 1:
            single = np.array([estimate, np.sqrt(np.diag(variance))])
            if (added := _added_by_imputation(curves, contrast)) is not None:
                df = rubin_df(added[0], variance[0], curves.imputations)
        wald = wald_columns(single[0], single[1], level, curves.family.r, df)
        rows[text] = {name: column[0] for name, column in wald.items() if name != "p_value"}
        rows[text] |= _wald(curves, contrast, estimate - values, variance)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("hypothesis")


def ratio_column(stored: StoredFit) -> str:
    """Once covariates or effects change with time, only a hazard ratio keeps its meaning."""
    if stored.is_matched:
        return "odds_ratio"
    return ratio_names(stored.family.r if stored.has_plain_ratios else np.nan)[0]


def independent_rows(contrasts: Floats, scale: Floats) -> Floats:
    """As few contrasts as say the same. What is tiny beside each column's `scale` counts as 0."""
    scale = np.where(scale > 0, scale, np.inf)
    _, sizes, directions = np.linalg.svd(contrasts / scale, full_matrices=False)
    return directions[sizes > 1e-8 * np.sqrt(len(contrasts))] * np.where(scale < np.inf, scale, 0)


def joint_test(curves: Curves, contrasts: Floats) -> dict[str, Any]:
    """The Wald test that all the contrasts are 0. It is NaN if any interval would be withheld."""
    terms = slice(len(curves.coefficients))
    variance = contrasts @ curves.covariance[terms, terms] @ contrasts.T
    shifts = contrasts @ curves.unsupported[terms]
    # The largest share of any combination's variance that rests on too few subjects.
    if len(contrasts) and shifts.any():
        share = np.linalg.eigvalsh(shifts.T @ scaled_pinv(variance) @ shifts)[-1:]
        if is_unsupported(np.sqrt(np.maximum(share, 0)), np.ones(())):
            variance = np.full_like(variance, np.nan)
    return _wald(curves, contrasts, contrasts @ curves.coefficients, variance)


def _added_by_imputation(curves: Curves, contrasts: Floats) -> Floats | None:
    terms = slice(len(curves.coefficients))
    return (
        None if curves.between is None else contrasts @ curves.between[terms, terms] @ contrasts.T
    )


def _wald(curves: Curves, contrasts: Floats, deviation: Floats, variance: Floats) -> dict[str, Any]:
    """In a pooled fit, it is the F test of Li, Raghunathan and Rubin, known as D1.

    It divides the statistic of the within-imputation variance by 1 + r, where r is the mean
    relative increase in variance. For one equation it is the t test of Rubin's rules.
    """
    added = _added_by_imputation(curves, contrasts)
    if added is None or np.isnan(variance).any() or len(deviation) == 0:
        return _chi_square(deviation, variance)
    test = _chi_square(deviation, variance - added)
    k, t = test["df"], test["df"] * (curves.imputations - 1)
    r = max(np.trace(scaled_pinv(variance - added) @ added) / k, 1e-6)
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    if t <= 4 or k == 1:
        df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    statistic = test["chi2"] / (1 + r)
    return {"chi2": statistic, "df": k, "p_value": float(fdtrc(k, df, statistic / k))}


def proportionality_tests(stored: StoredFit) -> pd.DataFrame:
    """A coefficient without an interval has no trend to test either, and is left out."""
    stored.refuse_unless_it_takes(combinations.PROPORTIONALITY)
    scores = stored.group("proportionality", "A model without covariates has nothing to test.")
    columns, withheld = stored.columns, np.isnan(stored.estimates["se"].values[0])
    score, covariance = scores["score"].values * ~withheld, scores["cov"].values
    covariance = covariance * np.outer(~withheld, ~withheld)
    contrasts = _term_contrasts(columns) | {"GLOBAL": np.eye(len(score))}
    rows = {name: _chi_square(c @ score, c @ covariance @ c.T) for name, c in contrasts.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("term")


def agreement_tests(stored: StoredFit) -> pd.DataFrame:
    if "imputations" in stored.tree.attrs:
        raise UnavailableError("A pooled fit has no test of agreement. Ask each of its fits.")
    likelihood = stored.group(
        "likelihood", f"There is nothing to compare. {stored.why_no_likelihood}"
    )
    difference, se = (
        likelihood["difference"].to_series(),
        np.sqrt(likelihood["cov"].values.diagonal()),
    )
    table = pd.DataFrame(
        {"difference": difference, "se": se, "chi2": (difference / se) ** 2, "df": 1}
    )
    table.loc["GLOBAL", ["chi2", "df"]] = (
        likelihood.attrs["agreement_chi2"],
        likelihood.attrs["agreement_df"],
    )
    return table.astype({"df": int}).assign(p_value=chdtrc(table["df"], table["chi2"]))


def _term_contrasts(columns: Mapping[str, str]) -> dict[str, Floats]:
    terms = np.array(list(columns.values()), dtype=object)
    return {term: np.eye(len(terms))[terms == term] for term in dict.fromkeys(terms)}


def _chi_square(deviation: Floats, covariance: Floats) -> dict[str, Any]:
    if np.isnan(covariance).any():
        return {"chi2": np.nan, "df": len(deviation), "p_value": np.nan}
    precision = scaled_pinv(covariance)
    df = round(np.trace(precision @ covariance))
    statistic = float(deviation @ precision @ deviation) if df else np.nan
    return {"chi2": statistic, "df": df, "p_value": float(chdtrc(df, statistic))}


def _parse(text: str, names: list[str]) -> tuple[Floats, Floats]:
    """Contrasts and their hypothesised values. formulaic reads them once names are made simple."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    token = re.compile(rf"`?({known})`?(?![^{_OPERATORS}])|({_NUMBER})|([^{_OPERATORS}]+)")

    def simplify(match: re.Match[str]) -> str:
        if match[3]:
            raise FormulaError(
                f"'{match[3]}' in the hypothesis {text!r} is not a coefficient. "
                f"{suggest(match[3], names)}"
            )
        if match[2]:
            return np.format_float_positional(float(match[2]), trim="-")
        return f"b{names.index(match[1])}"

    simple = token.sub(simplify, text).replace("==", "=")
    chains = (part.split("=") for part in simple.split(","))  # a = b = c is two equations
    simple = ", ".join("=".join(c[k : k + 2]) for c in chains for k in range(max(len(c) - 1, 1)))
    # formulaic misreads a sign that follows another operator.
    simple = re.sub(r"(^|[=,(*])\s*-", r"\1 (0 - 1) *", simple)
    try:
        parsed = LinearConstraints.from_spec(simple, [f"b{k}" for k in range(len(names))])
    except (FormulaicError, RuntimeError, ValueError, TypeError, ZeroDivisionError) as error:
        raise FormulaError(
            f"Cannot read the hypothesis {text!r}. Write linear equations in the coefficients, "
            "joined by commas, such as 'X = 0' or 'X + 2 * Z = 1, W = 0'."
        ) from error
    contrast, values = np.atleast_2d(parsed.constraint_matrix), parsed.constraint_values
    rank = np.linalg.matrix_rank(contrast) if contrast.size else 0
    if rank == 0 or np.linalg.matrix_rank(np.column_stack([contrast, values])) > rank:
        raise FormulaError(f"The hypothesis {text!r} is empty or contradicts itself.")
    return contrast.astype(float), values.astype(float)
