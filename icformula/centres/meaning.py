"""Whether a coefficient means the same in the fits of several centres."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import chain, permutations
from typing import Any

from icformula import thresholds
from icformula.centres.record import Record
from icformula.errors import ArgumentError
from icformula.formula.assay_calls import BATCH_ADJUSTED, DETECTED
from icformula.formula.assay_terms import SLOPE
from icformula.formula.encoding import Encoding, of_transition
from icformula.formula.execution import learnt_by
from icformula.formula.expression import parse_expression
from icformula.formula.storage import load_borrowed
from icformula.formula.terms import Factor, Term, term_text
from icformula.notes import Note
from icformula.storage.profile import PERCENTILES
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label

_SAME_MODEL = "Fit the same model in every centre."
_SAME_REFERENCE = "Give every centre the same one, with relevel()."
_SAME_SCALE = (
    "Use Model.fit_by, or write the same numbers in every centre's formula, as in I(x / 14.2), "
    "cut(x, c(-Inf, 40, 50, Inf)) or rcs(x, c(30, 45, 60)). To pool each centre on its own "
    "scale, pass same_scale=False."
)

Meaning = dict[tuple[str, str], Any]  # by what it is, and the cure if it differs


def owner(stored: StoredFit, coefficient: str) -> tuple[StoredFit, str]:
    """The transition that a coefficient belongs to, and its name there."""
    for transition, view in zip(stored.transitions[1:], stored.by_transition()[1:], strict=True):
        if coefficient.startswith(prefix := of_transition(transition, "")):
            return view, coefficient.removeprefix(prefix)
    return stored.by_transition()[0], coefficient


def check_meanings(fits: Mapping[str, StoredFit], coefficient: str, same_scale: bool) -> list[Note]:
    """Each part of the meaning is compared among the fits that have it."""
    seen: dict[tuple[str, str], tuple[str, Any]] = {}
    notes = []
    for centre, stored in fits.items():
        for (what, cure), value in _meaning(centre, stored, coefficient).items():
            first, expected = seen.setdefault((what, cure), (centre, value))
            if value == expected:
                continue
            problem = f"'{first}' and '{centre}' differ in {what}: {expected}, against {value}."
            if same_scale or cure != _SAME_SCALE:
                raise ArgumentError(f"'{coefficient}' cannot be pooled. {problem} {cure}")
            notes.append(Note(f"Each centre has its own scale. {problem}", "own_scales"))
    return notes[:1]


def unit_notes(fits: Mapping[str, StoredFit], coefficient: str) -> list[Note]:
    """A file holds no units, but it has each variable's percentiles."""
    ranges: dict[str, dict[str, list[float]]] = {}
    for centre, stored in fits.items():
        view, column = owner(stored, coefficient)
        encoding, variables = view.encoding, view.profile["variables"]
        term = next(t for t in encoding.terms.terms if term_text(t) == encoding.columns[column])
        for name in (name for factor in term for name in factor.values()):
            # Under a logarithm, a unit moves only the baseline.
            is_log = term_text(term) in (f"{log}({name})" for log in ("log", "log2", "log10"))
            if not is_log and (known := variables.get(name, {}).get("percentiles")):
                ends = [known[PERCENTILES.index(percent)] for percent in (10, 90)]
                ranges.setdefault(name, {})[centre] = ends
    notes = []
    for name, of in ranges.items():
        if pairs := [(a, b) for a, b in permutations(of, 2) if _has_larger_numbers(of[a], of[b])]:
            odd = Counter(chain(*pairs)).most_common(1)[0][0]
            other = next(b if a == odd else a for a, b in pairs if odd in (a, b))
            spans = (f"from {of[c][0]:g} to {of[c][1]:g} in '{c}'" for c in (odd, other))
            text = (
                f"'{name}' seems to be in different units: its middle 80% runs "
                f"{', but '.join(spans)}. The pooled ratio then means nothing. Convert it, and fit "
                "again. If the unit is the same, pass same_scale=False."
            )
            notes.append(Note(text, "other_unit", serious=True))
    return notes


def _has_larger_numbers(first: list[float], second: list[float]) -> bool:
    """A unit multiplies both the size and the spread. Populations seldom differ so in both."""
    (low, high), (other_low, other_high) = first, second
    if_apart, always = thresholds.UNIT_RATIO
    ratio = if_apart if low > other_high or high < other_low else always
    is_larger = max(map(abs, first)) > ratio * max(map(abs, second))
    return is_larger and high - low > ratio * (other_high - other_low) > 0


def _meaning(centre: str, stored: StoredFit, coefficient: str) -> Meaning:
    view, name = owner(stored, coefficient)
    encoding, constants = view.encoding, load_borrowed(stored.tree.attrs["encoding"]).constants
    terms = {term_text(term): term for term in encoding.terms.terms}

    def variables(term: Term) -> set[str]:
        return {n for factor in term for n in factor.values() if n in encoding.kinds}

    # Beside x:z, the coefficient of x is the effect where z is 0 or at its reference level.
    own = terms[encoding.columns[name]]
    related = [term for term in terms.values() if variables(term) >= variables(own)]
    meaning: Meaning = {("their family", _SAME_MODEL): str(stored.family)}
    if stored.transitions and not stored.tree.attrs["illness_death"]:
        meaning["their cause of interest", _SAME_MODEL] = stored.transitions[0]
    if not Record.of(stored).dropped:  # if any was, fit_by has checked what that does
        written = sorted(":".join(sorted(factor.text for factor in term)) for term in related)
        meaning["the terms that share its variables", _SAME_MODEL] = " + ".join(written)
    for factor in dict.fromkeys(factor for term in related for factor in term):
        if factor.text in encoding.levels:
            reference = _levels_without_column(factor, encoding)
            meaning[f"the reference level of '{factor}'", _SAME_REFERENCE] = reference
        if factor.text in encoding.reading_other_rows:
            meaning[f"the rows that '{factor}' reads", _SAME_SCALE] = f"those of '{centre}'"
        for constant in (n for n in factor.values() if n in constants):
            meaning[f"the value of '{constant}'", _SAME_SCALE] = _shown(constants[constant])
        for function in parse_expression(factor.text).functions() * (factor.method == "python"):
            # Moving the origin of a term that stands alone changes only the baseline.
            is_shift = factor.text.startswith("center(") and related == [(factor,)]
            is_slope = function == DETECTED and name.endswith(f"[{SLOPE}]")
            learnt = learnt_by(function, factor.text, encoding.state)
            if learnt and not (function == BATCH_ADJUSTED or is_slope or is_shift):
                meaning[f"what {function}() learnt in '{factor}'", _SAME_SCALE] = _shown(learnt)
    return meaning


def _levels_without_column(factor: Factor, encoding: Encoding) -> str:
    """For the usual coding, the reference level. Any other contrasts depend on all the levels."""
    names = ":".join(encoding.columns)
    return ", ".join(
        f"'{level_label(level)}'"
        for level in encoding.levels[factor.text]
        if not any(f"{factor.text}[{mark}{level}]" in names for mark in ("T.", ""))
    )


def _shown(learnt: Any) -> str:
    """As text, with enough digits to tell two scales apart."""
    if isinstance(learnt, Mapping):
        # Of groups, only the cut points define a column; and of detected(), only the limit.
        keys = [key for key in ("by", "cuts", "limit") if key in learnt] or list(learnt)
        return ", ".join(f"{key} {_shown(learnt[key])}" for key in keys)
    if hasattr(learnt, "tolist"):
        learnt = learnt.tolist()
    if isinstance(learnt, list | tuple):
        return f"({', '.join(map(_shown, learnt))})"
    return f"{learnt:.6g}" if isinstance(learnt, float) else str(learnt)
