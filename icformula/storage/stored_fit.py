"""A fit's tree, with the questions that everything after the fit asks of it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from icformula import combinations
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Transformation
from icformula.errors import (
    ArgumentError,
    DataError,
    FormulaError,
    UnavailableError,
    check_choice,
    name_rows,
    quote,
    suggest,
)
from icformula.estimation.specification import Specification
from icformula.formula.encoding import Encoding, of_transition
from icformula.formula.safety import refuse_foreign_code
from icformula.formula.storage import load_borrowed, load_columns, load_encoding
from icformula.formula.terms import Factor, as_parsed, term_text
from icformula.inference.wald import ratio_names
from icformula.notes import Note
from icformula.storage.notes_in_tree import load_notes
from icformula.storage.profile import Profile
from icformula.storage.transition_lookup import baseline_group, transition_names, tree_of_transition
from icformula.tables.columns import as_frame, get_column, is_missing, level_label
from icformula.utils.records import from_json


@dataclass(frozen=True)
class StoredFit:
    """docs/reference/results.md describes the tree."""

    tree: xr.DataTree
    supplied: Mapping[str, Any]  # the user's own functions, which a tree does not hold
    trusted: bool  # the formula was typed by the caller, not read from a file

    @property
    def estimates(self) -> xr.Dataset:
        return self.tree["estimates"].to_dataset()

    @property
    def estimators(self) -> list[str]:
        return self.tree["estimates"].dataset["estimator"].values.tolist()

    @property
    def notes(self) -> list[Note]:
        return load_notes(self.tree.attrs)

    @cached_property
    def specification(self) -> Specification:
        return from_json(Specification, self.tree.attrs["specification"])

    @property
    def is_from_earlier_format(self) -> bool:
        """Then its specification is incomplete."""
        return "suspect_ranges" in self.tree.attrs

    @property
    def header(self) -> dict[str, str]:
        """The labelled lines that head the printout."""
        return dict(json.loads(self.tree.attrs["description"]))

    @property
    def profile(self) -> Profile:
        return json.loads(self.tree.attrs["profile"])

    @property
    def lacks_first_deaths(self) -> bool:
        return any(note.code == "no_death_without_event" for note in self.notes)

    @property
    def changes_with_time(self) -> bool:
        """Whether the target has a history or periods."""
        record, changing = (
            json.loads(self.tree.attrs[n] or "[]") for n in ("encoding", "changing")
        )
        return bool(record.get("period_means") or record["variables"].keys() & changing)

    @property
    def has_plain_ratios(self) -> bool:
        """Outside proportional hazards, a term that changes with time has no odds ratio."""
        return self.family.r == 0 or not self.changes_with_time

    @property
    def is_matched(self) -> bool:
        """Whether it is a conditional logistic regression."""
        return "Sets" in self.header

    @property
    def ratio_heading(self) -> str:
        if self.is_matched:
            return "OR"
        return ratio_names(self.family.r)[1] if self.has_plain_ratios else "exp(coef)"

    @property
    def family(self) -> Transformation:
        return Transformation(float(self.tree.attrs["family_r"]))

    @property
    def basis(self) -> Basis:
        baseline = self.tree["baseline"].dataset
        degree = int(baseline.attrs["degree"])
        jumps = bool(baseline.attrs.get("jumps", True))
        return Basis(baseline["knots"].values, degree, self.tree.attrs["baseline"], jumps)

    @property
    def encoding(self) -> Encoding:
        return load_encoding(self.tree.attrs["encoding"])

    @property
    def learnt(self) -> dict[str, Any]:
        """The state of the target's transforms, if it could be saved."""
        try:
            return self.encoding.state
        except FormulaError:
            return {}

    @property
    def columns(self) -> dict[str, str]:
        """The term behind each coefficient."""
        columns = load_columns(self.tree.attrs["encoding"])
        for k, transition in enumerate(self.transitions[1:], start=1):
            of_other = load_columns(self.tree[baseline_group(k)].attrs["encoding"])
            columns |= {
                of_transition(transition, n): of_transition(transition, t)
                for n, t in of_other.items()
            }
        return columns

    @property
    def transitions(self) -> list[str]:
        """Their names, with the event's first. It is empty for a model of one outcome."""
        return transition_names(self.tree)

    def by_transition(self) -> list[StoredFit]:
        return self._views or [self]

    def of_outcome(self, outcome: Any) -> StoredFit:
        """One transition, as if it were a fit of its own. None is the event of interest."""
        if outcome is not None:
            self.require_transitions("outcome=")
            check_choice("outcome", outcome := self.outcome_name(outcome), self.transitions)
        return self.by_transition()[0 if outcome is None else self.transitions.index(outcome)]

    def outcome_name(self, outcome: Any) -> str:
        """The cause of interest may also be called the event."""
        is_default = outcome is None or (outcome == "event" and outcome not in self.transitions)
        return self.transitions[0] if is_default else level_label(outcome)

    def require_transitions(self, feature: str) -> None:
        if not self.transitions:
            raise ArgumentError(
                f"{feature} is for a model of several outcomes, and this fit has one. Such a model "
                "has exit= and died= in its response, or cause= and of=."
            )

    def refuse_unless_it_takes(self, feature: str) -> None:
        """`feature` is as combinations.py names it."""
        is_illness_death, changes = self.tree.attrs["illness_death"], self.changes_with_time
        present = {
            feature: True,
            combinations.NO_BASELINES: self.basis.size == 0,
            combinations.DEATH: is_illness_death,
            combinations.CAUSES: self.transitions and not is_illness_death,
            combinations.HISTORY: changes and self.tree.attrs["changing"],
            combinations.PERIODS: changes and self.encoding.terms.breaks,
        }
        combinations.refuse_combinations([f for f, on in present.items() if on], UnavailableError)

    def refuse_transitions(self, feature: str, cure: str) -> None:
        if self.transitions:
            raise UnavailableError(
                f"{feature} is not available with death or competing causes. {cure}"
            )

    @cached_property
    def _views(self) -> list[StoredFit]:
        trees = (tree_of_transition(self.tree, k) for k in range(len(self.transitions)))
        return [replace(self, tree=view) for view in trees]

    @property
    def draws(self) -> xr.Dataset:
        return self.group("draws", 'A sandwich fit has no draws. Refit with variance="bootstrap".')

    @property
    def update(self) -> xr.Dataset:
        reasons = [note for note in self.notes if note.code == "no_update"]
        return self.group("update", reasons[0] if reasons else "A full cohort needs no update.")

    @property
    def why_no_likelihood(self) -> str:
        reasons = [note for note in self.notes if note.code == "no_likelihood"]
        return reasons[0] if reasons else "It needs a design, and '| latent(X)' in the formula."

    def group(self, name: str, why_not: str) -> xr.Dataset:
        if "imputations" in self.tree.attrs:
            raise UnavailableError(
                f"A pooled fit does not hold the {name} of its fits. Ask each of them."
            )
        if name not in self.tree.children:
            raise UnavailableError(why_not)
        return self.tree[name].to_dataset()

    def estimator(self, name: str | None) -> str:
        """The one that is named, or else the best that needs no model of the expensive variable."""
        if name == "likelihood" and name not in self.estimators:
            raise ArgumentError(
                f"estimator='likelihood' is not available. {self.why_no_likelihood}"
            )
        if name is None:
            name = [known for known in self.estimators if known != "likelihood"][-1]
        check_choice("estimator", name, self.estimators)
        return name

    def coefficient_names(self, terms: Any) -> list[str]:
        """Of one or several `terms`, or of all. A term or a variable stands for all its columns."""
        columns, chosen = self.columns, []
        variables = {}
        for factors in self.encoding.terms.terms:
            text = term_text(factors)
            for whole in [
                text,
                *(of_transition(transition, text) for transition in self.transitions[1:]),
            ]:
                variables[whole] = [name for factor in factors for name in factor.values()]
        for term in columns if terms is None else [terms] if isinstance(terms, str) else terms:
            found = [name for name, whole in columns.items() if term in (name, whole)]
            found = found or [
                name
                for name, whole in columns.items()
                if term in variables[whole] or as_parsed(str(term)) == whole
            ]
            unspaced = str(term).replace(" ", "")
            found = found or [name for name in columns if name.replace(" ", "") == unspaced]
            if not found:
                raise ArgumentError(f"The fit has no term '{term}'. {suggest(term, columns)}")
            chosen += found
        return chosen

    def context(self, factors: list[Factor], names: Any) -> dict[str, Any]:
        """What `factors` need beside the columns in `names`. Code from a file is checked first."""
        context = load_borrowed(self.tree.attrs["encoding"]).context(self.supplied, factors)
        if not self.trusted:
            refuse_foreign_code(factors, names, context)
        return context

    def encode(self, newdata: Any) -> tuple[pd.DataFrame, Covariates]:
        """New data as a table, and as the numbers that the coefficients multiply."""
        encoding = self.encoding
        context = self.context(encoding.terms.factors(), encoding.kinds)
        frame = as_frame({} if newdata is None else newdata)
        self.refuse_other_than_constant(frame)
        return frame, encoding.apply(frame, context)

    def refuse_other_than_constant(self, frame: pd.DataFrame) -> None:
        """A centre's fit lacks the terms that are constant there, so it knows only that value."""
        for name, value in json.loads(self.tree.attrs.get("constant_variables", "{}")).items():
            if name not in frame.columns:
                continue
            column = get_column(frame, name)
            same = [v for v in column.dropna().unique() if v == value or str(v) == str(value)]
            if (other := ~column.isin(same).to_numpy() & ~is_missing(column)).any():
                raise DataError(
                    f"'{name}' is {quote(map(level_label, column[other].unique()), 3)} in "
                    f"{name_rows(other, frame.index)}, but always '{level_label(value)}' in this "
                    "centre's fit, which says nothing of other values. Leave those rows out, or "
                    "use another centre's fit."
                )
