"""One term and one estimator of a scan's result, as its table and its plot show them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from icformula.errors import ArgumentError, check_choice, quote
from icformula.notes import Note, serious_notes
from icformula.presentation.labels import Labels


@dataclass(frozen=True)
class Ranking:
    markers: pd.DataFrame  # those with a p-value, the smallest first
    term: str
    estimator: str
    ratio: str | None  # the column of exp(estimate); None if the markers were only tested
    notes: list[
        Note
    ]  # the serious ones on the whole scan, and one on any markers that are not here
    n_tested: int  # in the whole scan, of which `markers` may be a selection
    is_matched: bool

    @classmethod
    def of(cls, result: Any, term: str | None, estimator: str | None) -> Ranking:
        parts = {*result.dims, *result, *result.attrs} if isinstance(result, xr.Dataset) else set()
        if not parts >= {"marker", "estimator", "term", "p_value", "n_tested", "note", "notes"}:
            raise ArgumentError(
                "Pass the whole result of scan(), from version 0.3 or later. Choose within it "
                "with term= and estimator=."
            )
        terms, estimators = (result[name].values.tolist() for name in ("term", "estimator"))
        check_choice("estimator", estimator := estimator or estimators[-1], estimators)
        tested = result["p_value"].sel(estimator=estimator).notnull().to_pandas()
        check_choice("term", term := term or str(tested.sum().idxmax()), terms)
        markers = result.sel(term=term, estimator=estimator, drop=True).to_dataframe()
        markers = markers.dropna(subset="p_value").sort_values("p_value", kind="stable")
        if markers.empty:
            raise ArgumentError(f"No marker has a p-value for '{term}'. See the result's 'note'.")
        ratios = (name for name in ("hazard_ratio", "odds_ratio", "exp_estimate") if name in result)
        texts, details = result.attrs["notes"].split("\n"), json.loads(result.attrs["note_details"])
        notes = [Note(text, **detail) for text, detail in zip(texts, details, strict=False)]
        n_tested = int(markers.pop("n_tested").iloc[0])
        is_matched = json.loads(result.attrs["specification"])["likelihood"] == "conditional"
        ratio, notes = next(ratios, None), serious_notes(notes, terms)
        if len(others := tested[tested.any(axis=1) & ~tested[term]]):
            text = (
                f"Not shown: {quote(others.index, 5)}, tested for "
                f"{quote(others.columns[others.any()], 3)} and not for '{term}'."
            )
            notes.append(Note(text, "other_terms"))
        return cls(markers, term, estimator, ratio, notes, n_tested, is_matched)

    @property
    def ratio_name(self) -> str:
        """What a fit of one marker calls the ratio."""
        return "odds_ratio" if self.is_matched else str(self.ratio)

    def names(self, labels: Mapping[Any, str] | None) -> list[str]:
        """What to print for each marker."""
        checked = Labels.checked(labels)
        return [checked.get(name, str(name)) for name in self.markers.index]

    def notes_on(self, shown: pd.DataFrame) -> list[str]:
        """With one on the markers among those `shown` that have a serious note of their own."""
        doubtful = shown.index[shown["in_doubt"] & (shown["note"] != "")]
        of_markers = f"The results of {quote(doubtful)} are in doubt. The scan's 'note' says why."
        return [*self.notes, *([of_markers] if len(doubtful) else [])]
