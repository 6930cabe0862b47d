"""A fit's tree, with the questions that everything after the fit asks of it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Transformation
from icformula.errors import ArgumentError, UnavailableError, check_choice, suggest
from icformula.formula.encoding import Encoding
from icformula.formula.safety import refuse_foreign_code
from icformula.formula.storage import load_borrowed, load_columns, load_encoding
from icformula.formula.terms import Factor, as_parsed
from icformula.storage.profile import Profile
from icformula.tables.columns import as_frame


@dataclass(frozen=True)
class StoredFit:
    """docs/results.md describes the tree."""

    tree: xr.DataTree
    supplied: Mapping[str, Any]  # the user's own functions, which a tree does not hold
    trusted: bool  # the formula was typed by the caller, not read from a file

    @property
    def estimates(self) -> xr.Dataset:
        return self.tree["estimates"].to_dataset()

    @property
    def estimators(self) -> list[str]:
        """Their names. The one to report comes last."""
        return self.tree["estimates"].dataset["estimator"].values.tolist()

    @property
    def notes(self) -> list[str]:
        return json.loads(self.tree.attrs["notes"])

    @property
    def profile(self) -> Profile:
        return json.loads(self.tree.attrs["profile"])

    @property
    def changes_with_time(self) -> bool:
        """Whether the target has a history or periods."""
        encoding, changing = self.encoding, json.loads(self.tree.attrs["changing"] or "[]")
        return bool(encoding.terms.breaks or encoding.kinds.keys() & changing)

    @property
    def family(self) -> Transformation:
        return Transformation(float(self.tree.attrs["family_r"]))

    @property
    def basis(self) -> Basis:
        baseline = self.tree["baseline"].dataset
        degree = int(baseline.attrs["degree"])
        return Basis(baseline["knots"].values, degree, self.tree.attrs["baseline"])

    @property
    def encoding(self) -> Encoding:
        return load_encoding(self.tree.attrs["encoding"])

    @property
    def columns(self) -> dict[str, str]:
        """The term behind each coefficient."""
        return load_columns(self.tree.attrs["encoding"])

    @property
    def draws(self) -> xr.Dataset:
        return self.group("draws", 'A sandwich fit has no draws. Refit with variance="bootstrap".')

    @property
    def update(self) -> xr.Dataset:
        reasons = [note for note in self.notes if note.startswith("There is no update")]
        return self.group("update", reasons[0] if reasons else "A full cohort needs no update.")

    def group(self, name: str, why_not: str) -> xr.Dataset:
        if "imputations" in self.tree.attrs:
            raise UnavailableError(
                f"A pooled fit does not hold the {name} of its fits. Ask each of them."
            )
        if name not in self.tree.children:
            raise UnavailableError(why_not)
        return self.tree[name].to_dataset()

    def estimator(self, name: str | None) -> str:
        """The one that is named, or else the best."""
        name = self.estimators[-1] if name is None else name
        check_choice("estimator", name, self.estimators)
        return name

    def coefficient_names(self, terms: Any) -> list[str]:
        """Of one or several `terms`, or of all. A term or a variable stands for all its columns."""
        columns, chosen = self.columns, []
        variables = {
            ":".join(f.text for f in term): [name for f in term for name in f.values()]
            for term in self.encoding.terms.terms
        }
        for term in columns if terms is None else [terms] if isinstance(terms, str) else terms:
            found = [name for name, whole in columns.items() if term in (name, whole)]
            found = found or [
                name
                for name, whole in columns.items()
                if term in variables[whole] or as_parsed(str(term)) == whole
            ]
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
        return frame, encoding.apply(frame, context)
