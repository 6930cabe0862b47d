"""latent(): what it needs, and the cheap terms that its density is given."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.errors import DesignError, FormulaError, quote
from icformula.formula.assay_calls import DETECTED, assay_calls, laboratory_names, unwrapped
from icformula.formula.encoding import ModelMatrix
from icformula.formula.functions import CURVES
from icformula.formula.syntax import as_call, backtick
from icformula.formula.terms import Factor, Terms, as_factor
from icformula.notes import Note


def latent_terms(cohort: Cohort, more: Iterable[Terms] = ()) -> Terms | None:
    """None unless the full likelihood is to be fitted. `more` are the terms of aux(X ~ ...)."""
    formula, design = cohort.formula, cohort.design
    if formula.latent is None or design is None:
        return None
    _refuse_what_it_lacks(cohort, formula.latent.variables)
    if formula.latent.terms is not None:
        if named := formula.latent.terms.variables(cohort.expensive):
            raise FormulaError(
                f"After its ~, latent() takes only cheap variables, but {quote(named)} is "
                "expensive."
            )
        return formula.latent.terms
    factors = []
    for terms in [formula.target, *formula.working_models(cohort.expensive), *more]:
        for factor in terms.factors():
            factors += _plain(factor, factor in terms.strata, cohort)
    return Terms(tuple((factor,) for factor in dict.fromkeys([*factors, *_selecting(cohort)])))


def _plain(factor: Factor, is_stratum: bool, cohort: Cohort) -> list[Factor]:
    """The density makes its own curves, so it takes a spline's argument in place of the spline."""
    factor = as_factor(unwrapped(factor.text)) if factor.method == "python" else factor
    names = [name for name in factor.values() if name in cohort.table.names]
    call = as_call(factor.text) if factor.method == "python" else None
    if any(name in cohort.expensive for name in names):
        return [Factor(name, "lookup") for name in names if name not in cohort.expensive]
    if call and call.name in CURVES and call.positional:
        return [as_factor(call.positional[0])]
    if is_stratum:
        return [
            Factor(
                f"C({backtick(factor.text) if factor.method == 'lookup' else factor.text})",
                "python",
            )
        ]
    return [factor] if names and not (call and call.name == "strata") else []


def _selecting(cohort: Cohort) -> list[Factor]:
    """What decided who is in the sample, or in the cohort, apart from being a case."""
    strata = (cohort.design.strata if cohort.design else None) or ()
    entry = cohort.formula.response.arguments.get("entry")
    varies = cohort.outcomes.entry.min() < cohort.outcomes.entry.max()
    return [
        *(Factor(f"C({backtick(name)})", "python") for name in strata),
        *([entry] if entry and varies else []),
    ]


def check_predictors(cohort: Cohort, predictors: ModelMatrix) -> list[Note]:
    """Refuse the outcome among them, and return notes on what they lack."""
    names, used, outcomes = cohort.table.names, predictors.encoding.kinds, cohort.outcomes
    ends = [
        factor
        for role, factor in cohort.formula.response.arguments.items()
        if role in ("left", "right", "time", "event")
    ]
    entry = [name for factor in _selecting(cohort) for name in factor.values()]
    of_outcome = [
        n
        for factor in ends
        for n in factor.values()
        if n in used and n not in [*entry, *cohort.formula.target.variables(names)]
    ]
    for name, column in zip(predictors.names, predictors.covariates.matrix.T, strict=True):
        by_status = column[outcomes.is_event], column[~outcomes.is_event]
        if all(len(values) and np.ptp(values) == 0 for values in by_status) and np.ptp(column) > 0:
            of_outcome.append(name)
    if of_outcome:
        raise FormulaError(
            f"The model in latent() has {quote(of_outcome)}, which is part of the outcome. Unlike "
            "an imputation model it must not, since the likelihood has the outcome already. State "
            "its terms without it, as in latent(X ~ Xstar + Z)."
        )
    notes = []
    in_target = [n for n in cohort.formula.target.variables(names) if n not in cohort.expensive]
    in_target = [n for n in in_target if n not in laboratory_names(cohort.formula.target.factors())]
    for needed, role in [
        (entry, "helped to decide who was sampled or who entered"),
        (in_target, "the target has"),
    ]:
        if lacking := [
            name for name in dict.fromkeys(needed) if name in names and name not in used
        ]:
            notes.append(
                f"latent() leaves out {quote(lacking)}, which {role}. The likelihood estimate is "
                "biased if that is related to the expensive variable, given the terms that are "
                "there. Add it after the ~."
            )
    if _has_unexplained_chances(cohort, predictors):
        notes.append(
            "The chances of being sampled differ in ways that case status, the design's strata and "
            "the terms of latent() do not explain. The likelihood estimate is biased if a variable "
            "that decided them is related to the expensive one. Add it in aux(), or after the ~ of "
            "latent(). Chances that depend only on the event times do no harm."
        )
    return [Note(text, "likelihood_lacks_terms", serious=True) for text in notes]


def _has_unexplained_chances(cohort: Cohort, predictors: ModelMatrix) -> bool:
    rows = cohort.target_rows
    cells, logs = cohort.plan.cells.index[rows], np.log(cohort.plan.sampling.row_weights[rows])
    total = left = 0.0
    for members in (cells == cell for cell in np.unique(cells)):
        x, y = predictors.covariates.matrix[rows[members]], logs[members] - logs[members].mean()
        x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
        design = np.column_stack([np.ones(len(y)), x, x**2])
        total, left = (
            total + y @ y,
            left + np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2),
        )
    return bool(total > 1e-6 * len(rows) and left > thresholds.UNEXPLAINED_CHANCES * total)


def _refuse_what_it_lacks(cohort: Cohort, variables: tuple[str, ...]) -> None:
    target = cohort.formula.target
    in_special = {name for factor in [*target.strata, *target.offsets] for name in factor.values()}
    if not in_special.isdisjoint(variables):
        raise FormulaError(
            "latent() cannot have its own variable in strata() or offset(). Leave latent() out, "
            "and report the update."
        )
    for call in assay_calls(target.factors(), DETECTED):
        if set(call.variables) & set(variables) and (call.column,) != variables:
            raise FormulaError(
                f"With '{call.text}', latent() takes that variable alone, and detected() takes "
                "the column itself, as in log(detected(X, 20)) | latent(X)."
            )
    modelled = {*variables, *laboratory_names(target.factors(), variables)}
    if others := [name for name in target.variables(cohort.expensive) if name not in modelled]:
        raise FormulaError(
            "latent() must name every expensive variable of the target, but it lacks "
            f"{quote(others)}. It takes one measurement, or several categorical variables."
        )
    if cohort.plan.no_update:
        raise DesignError(f"latent() needs the whole cohort, but {cohort.plan.no_update}.")
