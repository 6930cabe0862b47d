"""All that was decided about an analysis. With the data, it gives the fits with no judgement.

It holds rules and constants, and no subject's data. A saved fit has it as JSON.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from icformula.cohort.reading import Reading
from icformula.engine.basis import Basis
from icformula.engine.families import Transformation
from icformula.estimation.latent.values import Measurement
from icformula.estimation.treatments import Treatment
from icformula.utils.arrays import Floats

# Which fit chose the baseline. Several transitions each have one of their own.
BaselineSource = Literal[
    "stated", "target", "working model", "cheap terms", "each transition", "none"
]
# The last is Cox's in each model that has strata or covariates that change, and else the sieve.
LikelihoodKind = Literal["sieve", "partial", "conditional", "partial as needed"]


@dataclass(frozen=True)
class Transition:
    name: str
    columns: tuple[str, ...]
    basis: Basis


@dataclass(frozen=True)
class WorkingModel:
    terms: str
    columns: tuple[str, ...]  # those that are fitted; with none, the model is not used
    treatments: tuple[Treatment, ...] = ()


@dataclass(frozen=True)
class DensityModel:
    """The distribution of the variable in latent(), given the cheap ones."""

    measurement: Measurement | None  # None for levels
    treatments: tuple[Treatment, ...]  # of the cheap columns
    marked: tuple[Treatment, ...]  # those whose rows also get a column of their own
    products: tuple[tuple[int, ...], ...]  # of two cheap columns
    # Each parameter joins a function of the variable with a feature of the cheap columns.
    function: tuple[int, ...]
    feature: tuple[int, ...]
    start: Floats
    refinement: int = 1  # of the grid


@dataclass(frozen=True)
class Specification:
    reading: Reading
    family: Transformation
    transitions: tuple[Transition, ...]
    baseline_source: BaselineSource
    likelihood: LikelihoodKind
    working: tuple[WorkingModel, ...]  # in the formula's order
    least_new_share: float  # as in inference/working.py
    nodes: int | None = None  # of the quadrature over unseen times, if there is one
    density: DensityModel | None = None
    no_density: str | None = None  # why latent() gives no estimate

    @property
    def bases(self) -> tuple[Basis, ...]:
        return tuple(transition.basis for transition in self.transitions)

    @property
    def has_baselines(self) -> bool:
        return self.baseline_source != "none"

    @property
    def used_working(self) -> list[WorkingModel]:
        return [model for model in self.working if model.columns]
