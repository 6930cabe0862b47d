"""How the standard errors and the update's gain are to be found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from icformula.errors import ArgumentError, check_choice, check_count
from icformula.limits import MAX_DRAWS, MAX_SEED
from icformula.utils.parallel import check_jobs

Variance = Literal["bootstrap", "sandwich"]
GainSource = Literal["influence", "draws"]


@dataclass(frozen=True)
class Options:
    """The arguments of Model.fit, checked."""

    draws: int
    seed: int
    variance: Variance
    small_sample: bool
    gain: GainSource
    n_jobs: int | None = 1
    progress: bool | None = False
    tame: bool = True
    withhold: bool = True
    compare_cases: bool = True

    def __post_init__(self) -> None:
        check_choice("variance", self.variance, get_args(Variance))
        check_choice("gain", self.gain, get_args(GainSource))
        check_count("draws", self.draws, 2 if self.resamples else 0, MAX_DRAWS)
        check_count("seed", self.seed, 0, MAX_SEED)
        check_jobs(self.n_jobs)
        for name in ("small_sample", "tame", "withhold", "compare_cases"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ArgumentError(f"{name} must be True or False, not {value!r}.")
        if self.gain == "draws" and not self.resamples:
            raise ArgumentError(
                'gain="draws" needs variance="bootstrap", since the sandwich makes no draws.'
            )

    @property
    def resamples(self) -> bool:
        return self.variance == "bootstrap"
