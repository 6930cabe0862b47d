"""select: a penalised model of many markers, beside clinical terms that are not penalised."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icformula import combinations
from icformula.cohort import checks
from icformula.cohort.cohort import Cohort
from icformula.design.designs import Design, design_columns
from icformula.engine.baselines import Baseline
from icformula.engine.families import FamilyName, Transformation
from icformula.errors import ArgumentError, DataError, FormulaError, name_rows, quote, warn
from icformula.estimation.analysis import analyse
from icformula.estimation.data_notes import placeholder_notes
from icformula.estimation.request import Missing, Request
from icformula.estimation.review import review
from icformula.formula.parse import Formula
from icformula.formula.scope import callers_scope
from icformula.formula.terms import Factor
from icformula.notes import Note
from icformula.prediction.markers import (
    MARKERS,
    code_notes,
    has_any,
    read_markers,
    refuse_uneven_gaps,
    with_score,
)
from icformula.prediction.penalised import scikit_learn
from icformula.prediction.signature import Signature
from icformula.prediction.study_checks import ESTIMATES_ONLY, drift_notes
from icformula.prediction.tuning import Selection
from icformula.storage.notes_in_tree import dump_notes
from icformula.tables.columns import as_frame
from icformula.utils.arrays import Floats
from icformula.utils.parallel import one_blas_thread

# The clinical model's notes on its update and its intervals, which a signature does not have.
_NOT_ITS_OWN = {
    "no_update",
    "no_design",
    "working_term_left_out",
    "many_working_terms",
    "small_sample",
}


def select(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    markers: Sequence[str],
    l1_ratio: float = 1.0,
    penalty: ArrayLike | None = None,
    folds: int = 10,
    seed: int = 0,
    baseline: Literal["auto"] | Baseline = "auto",
    family: FamilyName | Transformation = "ph",
    missing: Missing = "raise",
    context: Mapping[str, Any] | None = None,
    subset: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    id: str | ArrayLike | None = None,
    progress: bool | None = None,
) -> Signature:
    """Choose among many markers by the lasso, ridge or elastic net. This needs scikit-learn.

    Parameters
    ----------
    formula : str
        With the word ``markers`` as one term, as in ``"Surv_ic(L, R) ~ age + sex + markers"``. The
        other terms are not penalised.
    data, design, baseline, family, missing, context, subset, weights, id
        As in :class:`Model`.
    markers : list of str
        The markers' columns. They may outnumber the subjects. Each is standardised with the
        design's weights, and a gap gets its mean. A row that has none of them was not measured.
    l1_ratio : float
        1 is the lasso, 0 is ridge, and a value between is the elastic net. It is glmnet's
        ``alpha``.
    penalty : float or sequence of float, optional
        The penalty, or those to choose from. By default they fall from the one that keeps every
        marker out, until the fit to held-out subjects is clearly past its best. glmnet's ``lambda``
        is this penalty times the markers' share of all its columns.
    folds, seed
        Of the cross-validation that chooses the penalty, by the weighted log-likelihood of the
        held-out subjects. They are as in :meth:`Model.cross_validate`.
    progress : bool, optional
        As in :meth:`Model.fit`.

    See Also
    --------
    scan : Tests each marker by itself.

    Notes
    -----
    The likelihood is that of the weighted sample. There is no update, so a working model serves
    only the clinical model that :meth:`Signature.cross_validate` compares with. With death or
    competing causes, the markers act on the event, and the clinical terms on every outcome.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate().assign(squared=lambda table: table["X"] ** 2)
    >>> design = icf.CaseCohort(q_s=0.2, subcohort="subcohort")
    >>> formula = "Surv_ic(L, R) ~ Z + markers"
    >>> list(icf.select(formula, cohort, design, markers=["X", "squared"], folds=3).coef.index)
    ['Z', 'X', 'squared']
    """
    scikit_learn()
    rows = {"subset": subset, "weights": weights, "id": id}
    request = Request.checked(design, baseline, family, missing, likelihood="sieve", **rows)
    if not isinstance(l1_ratio, Real) or not 0 <= float(l1_ratio) <= 1:
        raise ArgumentError(f"l1_ratio runs from 0 (ridge) to 1 (the lasso), not {l1_ratio!r}.")
    table, penalties = as_frame(data), _checked_penalties(penalty)
    names = _checked_names(markers, table)
    scope = callers_scope() if context is None else context
    with one_blas_thread():
        cohort = _clinical_cohort(request, formula, table, names, scope)
        values = read_markers(table, names, cohort.positions[cohort.target_rows])
        notes = _marker_notes(cohort, table, names, values)
        stated, target = request.stated(cohort), cohort.target_matrix(cohort.formula.target)
        of_clinical = review(analyse(cohort, target, stated, ESTIMATES_ONLY))
        notes += [note for note in of_clinical if note.code not in _NOT_ITS_OWN]
        if cohort.plan.has_wrong_total:
            notes += [note for note in of_clinical if note.code == "no_update"]
        selection = Selection(
            cohort, stated, formula, names, values, float(l1_ratio), penalties, folds, seed
        )
        stored = selection.select(cohort, np.arange(values.shape[1]), progress)
    score = with_score(stored, table.iloc[cohort.positions[cohort.target_rows]])[MARKERS]
    notes += (drift := drift_notes(cohort, score.to_numpy()))
    stored.tree.attrs |= dump_notes(notes)
    for note in notes:
        warn(note)
    return Signature(stored, replace(selection, notes=drift))


def _clinical_cohort(
    request: Request, text: str, table: pd.DataFrame, names: list[str], scope: Mapping[str, Any]
) -> Cohort:
    """In place of the markers it has their score, which is 0 so far for those who were measured."""
    design, measured = request.design, has_any(table, names)
    if design is None and request.rows.subset is None and not measured.all():
        raise DataError(
            f"Every marker is missing in {name_rows(~measured, table.index)}. If they were "
            "measured in a sample, pass its design, such as CaseCohort()."
        )
    unneeded = set(names).difference((design and design.expensive) or ())
    frame = table.loc[:, ~table.columns.isin(unneeded)].assign(
        **{MARKERS: np.where(measured, 0.0, np.nan)}
    )
    formula = _with_offset(request.parse(text, frame, names, combinations.SELECT))
    used = {name for factor in formula.factors() for name in factor.values()}
    used.update(design_columns(design, frame.columns))
    if twice := [name for name in names if name in used]:
        raise FormulaError(
            f"{quote(twice)} is among the markers, and the model or the design uses it too. Take "
            "it out of markers=."
        )
    return request.cohort(formula, frame, scope, expensive=[MARKERS]).narrowed()


def _with_offset(formula: Formula) -> Formula:
    score, target = Factor(MARKERS, "lookup"), formula.target
    rest = replace(target, terms=tuple(term for term in target.terms if term != (score,)))
    if MARKERS in formula.replaced:
        raise FormulaError(
            f"A signature has no update, so aux() cannot replace '{MARKERS}'. Leave it out."
        )
    if rest == target or any(terms.variables([MARKERS]) for terms in [rest, *formula.other_terms]):
        raise FormulaError(
            f"Write '{MARKERS}' once, as a term by itself: 'Surv_ic(L, R) ~ age + {MARKERS}'. They "
            "are standardised for you. Make any other transform or product in the table."
        )
    return replace(formula, target=replace(rest, offsets=(*rest.offsets, score)))


def _marker_notes(
    cohort: Cohort, table: pd.DataFrame, names: list[str], values: Floats
) -> list[Note]:
    """Or a refusal, if the markers were plainly measured in another sample than the design's."""
    first = table[names[0]].iloc[cohort.positions]
    checks.refuse_zero_coding(first, cohort.plan)
    refuse_uneven_gaps(names, values, cohort)
    notes = placeholder_notes(cohort, [first]) + code_notes(names, values)
    varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    if not varies.any():
        raise DataError("No marker varies in the sample, so none can show an effect.")
    if constant := [names[k] for k in np.flatnonzero(~varies)]:
        text = f"No effect can be seen of {quote(constant)}: constant or empty in the sample."
        notes.append(Note(text, "constant_markers", constant))
    return notes


def _checked_names(markers: Sequence[str], table: pd.DataFrame) -> list[str]:
    names = [markers] if isinstance(markers, str) else list(markers)
    if not names or not all(isinstance(name, str) for name in names):
        raise ArgumentError("markers is a list of the markers' columns, whose names are text.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ArgumentError(f"markers lists {quote(repeated)} more than once.")
    if MARKERS in table.columns:
        raise DataError(f"'{MARKERS}' stands for all the markers together. Rename that column.")
    return names


def _checked_penalties(penalty: ArrayLike | None) -> Floats | None:
    if penalty is None:
        return None
    values = np.ravel(penalty)
    if (
        values.dtype.kind not in "fiu"
        or not len(values)
        or not np.all((values > 0) & (values < np.inf))
    ):
        raise ArgumentError(
            f"penalty is a positive number or a list of them, not {penalty!r}. For the lasso, "
            "ridge or elastic net, give l1_ratio=."
        )
    return np.unique(values.astype(float))[::-1]
