"""The columns that person_time=True adds to the main table, and their footnotes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from icformula import combinations
from icformula.errors import UnavailableError
from icformula.formula.assay_calls import DETECTED
from icformula.formula.execution import learnt_by
from icformula.presentation.labels import Block, Labels
from icformula.presentation.numbers import decimals_for, even_digits
from icformula.storage.rates import Rates
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label

ESTIMATED = "\u2020"  # the mark of a footnote


def saved_rates(stored: StoredFit) -> dict[str | None, Rates]:
    """By outcome, with None for the event of interest."""
    used = {combinations.DEATH: stored.tree.attrs["illness_death"]}
    used |= {combinations.CONDITIONAL: stored.is_matched, combinations.PERSON_TIME: True}
    combinations.refuse_combinations([name for name, on in used.items() if on], UnavailableError)
    if "rates" not in stored.profile:
        raise UnavailableError(
            f"This fit was saved by icformula {stored.tree.attrs['icformula_version']}, without "
            "the cohort's person-time. Fit the model again, or leave person_time= out."
        )
    outcomes = zip([None, *stored.transitions[1:]], stored.by_transition(), strict=True)
    return {outcome: part.profile["rates"] for outcome, part in outcomes}


def quantile_medians(block: Block, state: Mapping[str, Any]) -> dict[str, tuple[float, str]]:
    """Each group's median, as a number and as text. It is empty for any other term."""
    factor = block.term[0]
    is_code = len(block.term) == 1 and factor.method == "python"
    if not is_code or not (groups := learnt_by("quantiles", factor.text, state)):
        return {}
    medians = [float(median) for median in groups["medians"]]
    decimals = decimals_for(np.diff(medians).min() / 2, 0)
    texts = even_digits([round(median, decimals) for median in medians])
    if (limit := learnt_by(DETECTED, factor.text, state)) and limit["share"]:
        texts[0] = f"\u2264{texts[0]}"  # values below the limit were counted as the limit
    return dict(
        zip(map(level_label, groups["levels"]), zip(medians, texts, strict=True), strict=True)
    )


@dataclass(frozen=True)
class RateColumns:
    """The scale and the digits that all the rates of a table share."""

    per: int
    rate_decimals: int
    time_decimals: int
    time_title: str

    @classmethod
    def of(cls, shown: Sequence[Mapping[str, Any]], labels: Labels) -> RateColumns:
        typical = np.median([rate["rate"] for rate in shown if rate["rate"]] or 1)
        longest = max(rate["person_time"] for rate in shown)
        per = 10 ** max(3, -int(np.floor(np.log10(typical))))
        decimals = decimals_for(per * typical / 2, 0), decimals_for(longest / 100, 0)
        return cls(per, *decimals, labels.get("person_time", "Person-time"))

    @property
    def titles(self) -> list[str]:
        return ["Subjects", "Cases", self.time_title, f"Rate per {self.per:,}"]

    def texts(self, rate: Mapping[str, Any] | None) -> list[str]:
        if not rate:
            return [""] * len(self.titles)
        return [
            f"{rate['subjects']:,.0f}",
            f"{rate['cohort_cases']:,.0f}",
            f"{rate['person_time']:,.{self.time_decimals}f}",
            f"{self.per * rate['rate']:,.{self.rate_decimals}f}" if rate["person_time"] else "",
        ]

    def notes(self, fits: Sequence[StoredFit], is_any_estimated: bool) -> list[str]:
        saved = [stored.profile["rates"] for stored in fits]
        unit = self.time_title[:1].lower() + self.time_title[1:]
        if self.time_title == "Person-time":
            unit = "units of person-time, which is in the unit of the data's times"
        sentences = {
            f"Rates are crude, in cases per {self.per:,} {unit}.": True,
            "Time runs from entry to the event or the end of follow-up.": True,
            "A competing event also ends it.": any(stored.transitions for stored in fits),
            "An event between two visits is put midway between them.": any(
                rates["has_intervals"] for rates in saved
            ),
            "Where a level changes with time, a subject counts in each level that they had, and "
            "a case in the level that held at the event.": any(
                stored.tree.attrs["changing"] for stored in fits
            ),
            "Cases and time are added up over each subject's rows, and a subject counts in each "
            "level that they had.": any(rates["has_several_rows"] for rates in saved),
            "The rates use the cohort's own weights, and the other counts do not.": any(
                stored.tree.attrs["weights"] for stored in fits
            ),
        }
        estimated = (
            f"{ESTIMATED} The cohort's figures are estimated from the sample, with the sampling "
            "weights, so they need not add up to the whole cohort's."
        )
        said = " ".join(sentence for sentence, applies in sentences.items() if applies)
        return [said, estimated] if is_any_estimated else [said]
