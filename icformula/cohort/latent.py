"""latent(): what it cannot be combined with, and the cheap terms that its density is given."""

from __future__ import annotations

from icformula.cohort.cohort import Cohort
from icformula.errors import DesignError, FormulaError, quote
from icformula.formula.functions import CURVES
from icformula.formula.syntax import as_call, backtick
from icformula.formula.terms import Factor, Terms, as_factor


def latent_terms(cohort: Cohort) -> Terms | None:
    """None unless the full likelihood is to be fitted."""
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
    for terms in [formula.target, *formula.working_models(cohort.expensive)]:
        for factor in terms.factors():
            factors += _plain(factor, factor in terms.strata, cohort)
    return Terms(tuple((own,) for own in dict.fromkeys([*factors, *_selecting(cohort)])))


def _plain(factor: Factor, is_stratum: bool, cohort: Cohort) -> list[Factor]:
    """The density makes its own curves, so it takes a spline's argument in place of the spline."""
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


def latent_notes(cohort: Cohort, terms: Terms | None) -> list[str]:
    if terms is None:
        return []
    names, notes = cohort.table.names, []
    selecting = [name for own in _selecting(cohort) for name in own.values() if name in names]
    if lacking := [name for name in dict.fromkeys(selecting) if name not in terms.variables(names)]:
        notes.append(
            f"latent() leaves out {quote(lacking)}, which helped to decide who was sampled or who "
            "entered. The likelihood estimate is biased if that is related to the expensive "
            "variable, given the terms that are there. Add it after the ~."
        )
    weights, cells = cohort.plan.sampling.own_weights, cohort.plan.cells.index
    chances = {
        (cell, round(own, 3))
        for cell, own in zip(
            cells[weights > 0].tolist(), weights[weights > 0].tolist(), strict=True
        )
    }
    if len(chances) > len(set(cells[weights > 0].tolist())):
        notes.append(
            "The chances of being sampled differ within the design's strata. The likelihood "
            f"estimate assumes that they depend only on the event times and on '{terms}'. Add any "
            "other variable that decided them, in aux() or after the ~ of latent()."
        )
    return notes


def _refuse_what_it_lacks(cohort: Cohort, variables: tuple[str, ...]) -> None:
    formula, target = cohort.formula, cohort.formula.target
    in_special = {name for own in [*target.strata, *target.offsets] for name in own.values()}
    lacking = {
        "cluster()": formula.cluster,
        "history=": cohort.history,
        "period()": formula.breaks,
        "death or competing causes": formula.response.has_transitions,
        "a subset= that is known in the sample only": cohort.members is not None,
        "its own variable in strata() or offset()": not in_special.isdisjoint(variables),
    }
    for feature in (name for name, present in lacking.items() if present):
        raise FormulaError(
            f"latent() cannot be combined with {feature}. Leave it out, and report the update."
        )
    if others := [name for name in target.variables(cohort.expensive) if name not in variables]:
        raise FormulaError(
            "latent() must name every expensive variable of the target, but it lacks "
            f"{quote(others)}. It takes one measurement, or several categorical variables."
        )
    if cohort.plan.no_update:
        raise DesignError(f"latent() needs the whole cohort, but {cohort.plan.no_update}.")
