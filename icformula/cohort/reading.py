"""The judgements by which a table became a cohort. They are saved, and never made twice."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from icformula.cohort.auxiliary_rule import AuxiliaryRule
from icformula.formula.response import TimeReading
from icformula.notes import Choice

# What cluster() stands for: one subject; several who were sampled together, as all are when there
# is no design; or several who were sampled one by one.
Clusters = Literal["subjects", "sampled whole", "sampled within"]


@dataclass(frozen=True)
class Reading:
    times: TimeReading
    expensive: tuple[str, ...]
    no_update: str | None  # why the table cannot stand for the cohort
    clusters: Clusters | None  # None without cluster()
    subset_in_sample: bool  # the subset is known in the sample only
    history: tuple[Choice, ...] = ()  # to be shown; the History itself says how it is read
    auxiliaries: tuple[AuxiliaryRule, ...] = ()  # from aux(X ~ ...), in the formula's order
