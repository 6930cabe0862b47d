"""allocate: wires the stages together, and holds no mathematics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from icformula.allocation import table
from icformula.allocation.guesses import Guesses
from icformula.allocation.precision import Precision, expected_precision, target_at
from icformula.allocation.result import Allocation, Question
from icformula.allocation.unknowns import (
    Unknown,
    auxiliaries,
    estimated,
    expensive_factors,
    guessed,
    predictors,
    with_factors_as_columns,
)
from icformula.cohort.cohort import Cohort
from icformula.design.arguments import check_column_name, column_names
from icformula.engine.baselines import Baseline
from icformula.engine.families import FamilyName, Transformation
from icformula.errors import ArgumentError, check_probability, warn
from icformula.estimation.analysis import analyse
from icformula.estimation.choice import Stated, StatedLikelihood
from icformula.estimation.data_notes import suspect_notes
from icformula.estimation.request import Missing, Request
from icformula.formula.scope import callers_scope
from icformula.formula.terms import Factor, Terms, term_text
from icformula.inference.options import Options
from icformula.notes import Note
from icformula.tables.columns import as_frame
from icformula.utils.parallel import one_blas_thread
from icformula.visits.history import History


def allocate(
    formula: str,
    cohort: Any,
    size: int | None = None,
    *,
    effect: Mapping[str, float] | None = None,
    ratio: Mapping[str, float] | None = None,
    correlation: float | Mapping[str, Any] | None = None,
    prevalence: float | Mapping[str, float] | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    floor: float | None = None,
    include: str | ArrayLike | None = None,
    available: str | ArrayLike | None = None,
    expensive: str | Sequence[str] | None = None,
    baseline: Literal["auto"] | Baseline = "auto",
    family: FamilyName | Transformation = "ph",
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
    subset: str | ArrayLike | None = None,
    history: History | None = None,
    frequency: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    id: str | None = None,
    likelihood: StatedLikelihood = "auto",
) -> Allocation:
    """Choose whom to assay, so that the update is as precise as the budget allows.

    Wrong guesses cost some precision, but never bias the analysis.

    Parameters
    ----------
    formula : str
        The planned analysis, as for :class:`Model`.
    cohort : pandas, polars or xarray table
        The outcomes and the cheap variables. The expensive ones need no column. If it has the
        columns ``sampled`` and ``probability``, they describe a first wave. Estimates from its
        assays then replace the guesses, and `effect` is only the effect to be detected.
    size : int
        The number of assays, including those of `include` and of any first wave.
    effect : dict
        The guessed **log** ratio of each coefficient of interest, as in ``{"X": 0.4}``. It is per
        standard deviation of a measurement, whatever its unit, and per standard deviation of
        log(X) for that term. For a binary variable it compares its two values.
    ratio : dict
        The ratios themselves, such as hazard ratios, in place of `effect`.
    correlation : float or dict
        The guessed correlation of the expensive variable with its auxiliary, or with its best
        prediction from several. A dict gives one for each of any cheap columns, as in
        ``{"Xstar": 0.7, "age": 0.3}``; or either form for each expensive variable.
    prevalence : float or dict
        It makes the variable binary. With a binary stand-in, ``aux(X=Xstar)``, it is by default
        the stand-in's.
    power : float
        In place of `size`: take the fewest assays that give this power.
    alpha : float
        The two-sided significance level.
    floor : float, optional
        The least probability. By default, a quarter of the assays are spread evenly.
    include, available : str or array of bool, optional
        Those who must be assayed, and those who have a specimen. In the analysis, those with a
        specimen stand for the others of their case status.
    expensive : str or list of str, optional
        The variables to be assayed. By default, those of `effect` that the table lacks.
    id : str, optional
        The column that names the subjects. The draw and the laboratory's list follow it.
    baseline, family, missing, context, subset, history, frequency, weights, likelihood
        As for :class:`Model`. Subjects whom the model leaves out get the floor. `frequency` is
        refused, since a row of several subjects cannot be assayed.

    Returns
    -------
    Allocation

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate(2000, p_c=0.07, rho=0.7)[["L", "R", "Z", "Xstar"]]
    >>> formula = "Surv_ic(L, R) ~ X + Z | aux(Xstar)"
    >>> allocation = icf.allocate(formula, cohort, 400, effect={"X": 0.3}, correlation=0.7)
    >>> int(allocation.draw(seed=1)["sampled"].sum())
    400
    """
    scope = callers_scope() if context is None else context
    rows = {"subset": subset, "history": history, "frequency": frequency, "weights": weights}
    request = Request.checked(None, baseline, family, missing, likelihood=likelihood, id=id, **rows)
    guesses = Guesses.checked(effect, ratio, correlation, prevalence)
    if (size is None) == (power is None):
        raise ArgumentError("Give either size, the number of assays, or the power= to reach.")
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 0.5):
        raise ArgumentError(f"alpha is a significance level, such as 0.05, not {alpha!r}.")
    check_column_name("id", id)  # its values go to the laboratory
    check_probability("floor", 1 if floor is None else floor)
    frame, available = table.with_availability(as_frame(cohort), available)
    if not (guesses.effects or table.has_first_wave(frame)):
        raise ArgumentError('Guess the effect, as in ratio={"X": 1.5} or effect={"X": 0.4}.')

    with one_blas_thread():
        named = guesses.variables(str(formula), frame.columns, scope)
        stated = column_names("expensive", expensive)
        read, design = table.read_cohort(request, formula, frame, scope, named, stated, available)
        subjects, budget = table.read_budget(read, frame, include, available, floor)
        if size is not None:
            budget.check(size)
        question, precision, notes = _plan(
            read, request.stated(read), guesses, alpha, table.has_first_wave(frame)
        )
        positions = np.empty(len(precision.mean), dtype=int)
        positions[read.plan.sampling.subject] = subjects.of_row[read.positions]
        precision = precision.among(len(subjects.ids), positions)
        allocation = Allocation(subjects, question, budget, precision, design, notes, size, power)
    for note in notes:
        warn(note)
    return allocation


def _plan(
    cohort: Cohort, stated: Stated, guesses: Guesses, alpha: float, has_wave: bool
) -> tuple[Question, Precision, list[Note]]:
    formula, factors = cohort.formula, expensive_factors(cohort)
    terms = with_factors_as_columns(formula.target, factors)
    cheap_terms = formula.target.without(cohort.expensive)
    checked = cohort.target_matrix(formula.target if has_wave else cheap_terms)
    notes = [*cohort.notes, *suspect_notes(cohort.suspects(checked), cohort, checked, tame=True)]
    estimates: dict[str, float] = {}
    if has_wave:
        unknowns, estimates, stated = _learn(cohort, stated, terms, factors)
    else:
        unknowns = [guessed(cohort, factor, factors, guesses) for factor in factors]
        notes += _unused_correlation_notes(cohort, factors, guesses)

    target = target_at(cohort, terms, {unknown.name: unknown.expected for unknown in unknowns})
    if not has_wave and all(predictors(cohort, factor) for factor in factors):
        cohort = replace(cohort, working=[*cohort.working, target])  # as it will be learnt
    is_unknown = ~np.isin(target.terms, list(map(term_text, cheap_terms.terms)))
    columns = list(compress(target.encoding.columns, is_unknown))  # of the event itself
    estimates = {name: estimates[name] for name in columns if has_wave}
    effects = guesses.by_column(columns, factors) or estimates
    precision = expected_precision(
        cohort, stated, terms, target, is_unknown, unknowns, estimates or effects, list(effects)
    )

    measurements = [unknown.name for unknown in unknowns if unknown.spread is not None]
    units = {
        name: "".join(
            f" per SD of {variable}" for variable in measurements if f":{variable}:" in f":{name}:"
        )
        for name in effects
    }
    if guesses.effects:
        notes += guesses.scale_notes({n: effects[n] for n in measurements if n in effects})
    source = "Estimated" if has_wave else "Guessed"
    described = [("Formula", formula.text)]
    described += [(source, f"{unknown.name} is {unknown.description}") for unknown in unknowns]
    question = Question(effects, units, stated.family.r, alpha, described)
    if has_wave:
        found = replace(question, effects=estimates)
        described += [(source, f"{name}: {found.in_words(name)}") for name in effects]
    return question, precision, notes


def _learn(
    cohort: Cohort, stated: Stated, terms: Terms, factors: Sequence[Factor]
) -> tuple[list[Unknown], dict[str, float], Stated]:
    """From a first wave: the unknowns, the coefficients of `terms`, and the baselines."""
    unknowns, values = zip(*(estimated(cohort, factor) for factor in factors), strict=True)
    columns = {unknown.name: column for unknown, column in zip(unknowns, values, strict=True)}
    measured = replace(cohort, frame=cohort.frame.assign(**columns))
    matrix = measured.target_matrix(terms)
    analysis = analyse(cohort, matrix, stated, Options(0, 0, "sandwich", False, "influence"))
    estimates = dict(zip(matrix.names, analysis.result.table()[0, -1].tolist(), strict=True))
    return list(unknowns), estimates, replace(stated, bases=analysis.shared.fitter.bases)


def _unused_correlation_notes(
    cohort: Cohort, factors: Sequence[Factor], guesses: Guesses
) -> list[Note]:
    return [
        Note(
            f"The formula has no auxiliary for '{factor}', so correlation= is not used. Add one, "
            "as in '| aux(Xstar)', or leave correlation= out.",
            "unused_correlation",
        )
        for factor in factors
        if (stated := guesses.correlation_of(factor, factors))
        and not isinstance(stated, Mapping)
        and not auxiliaries(cohort, factor)
    ]
