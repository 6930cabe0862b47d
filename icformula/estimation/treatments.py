"""What can be done to a working model's columns. It is done alike in the sample and the cohort."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from icformula.engine.covariates import Covariates
from icformula.tables.weighted import normal_scores
from icformula.utils.arrays import Floats, Mask

OFFSET = "offset()"

Action = Literal["replace", "clip", "normal scores", "leave out"]
Reason = Literal["suspect", "wild", "few subjects", "redundant", "unbounded", "not recorded"]


@dataclass(frozen=True)
class Treatment:
    column: str  # a coefficient's name, or OFFSET
    action: Action
    reason: Reason
    limits: tuple[float, ...] = ()  # the values beyond these two are replaced or clipped
    value: float | None = None  # which replaces them

    def is_beyond(self, values: Floats) -> Mask:
        return (values < self.limits[0]) | (values > self.limits[1])

    def apply(self, values: Floats, counts: Floats | None) -> Floats:
        if self.action == "normal scores":
            return normal_scores(values, counts)
        if self.action == "clip":
            return values.clip(self.limits[0], self.limits[1])
        assert self.value is not None
        return np.where(self.is_beyond(values), self.value, values)


def treated(
    covariates: Covariates,
    names: Sequence[str],
    treatments: Iterable[Treatment],
    counts: Floats | None,
) -> Covariates:
    """After the treatments, in their order. `counts` belong to the rows of the matrix."""
    matrix, offset, left_out = covariates.matrix, covariates.offset, []
    for treatment in treatments:
        if treatment.column == OFFSET:
            assert offset is not None
            offset = treatment.apply(offset, counts)
        elif treatment.action == "leave out":
            left_out.append(names.index(treatment.column))
        else:
            matrix = matrix.copy() if matrix is covariates.matrix else matrix
            k = names.index(treatment.column)
            matrix[:, k] = treatment.apply(matrix[:, k], counts)
    return replace(covariates, matrix=matrix, offset=offset).without(left_out)
