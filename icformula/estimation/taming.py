"""Finding the extreme values of a working model, and the treatments that tame them.

The update compares a working model's fits to the sample and to the cohort. One extreme subject can
move either fit far from the other, by much more than the standard errors allow for. Any function of
the cheap variables is a valid working covariate. So extreme values can be changed, as long as the
sample and the cohort are treated alike. The target's covariates are never changed.

A column is *wild* if it has a value many robust standard deviations from its median. `counts`
belong to the rows of the matrix.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from icformula import thresholds
from icformula.cohort.suspect_values import SuspectValues, offset_limits
from icformula.engine.covariates import Covariates
from icformula.estimation.treatments import OFFSET, Treatment, treated
from icformula.formula.encoding import ModelMatrix
from icformula.utils.arrays import Floats
from icformula.utils.blocks import each
from icformula.utils.counts import counts_of, repeated


def replacing_suspects(
    model: ModelMatrix, suspects: Iterable[SuspectValues], counts: Floats | None
) -> list[Treatment]:
    """A suspect value says nothing about its subject, so it becomes the column's median."""
    treatments: list[Treatment] = []
    names = [*model.names, OFFSET]
    for suspect in suspects:
        now = treated(model.covariates, model.names, treatments, counts)
        clean = ~suspect.rows[now.piece_rows]
        for k, limits in suspect.usual_ranges(model).items():
            values = now.offset if names[k] == OFFSET else now.matrix[:, k]
            assert values is not None
            median = float(np.median(repeated(values[clean], counts_of(counts, clean))))
            treatments.append(Treatment(names[k], "replace", "suspect", limits, median))
    return treatments


def taming_offset(
    offset: Floats | None, counts: Floats | None, far: float, wild: float
) -> list[Treatment]:
    """An offset has no coefficient to absorb a change of scale, so it cannot be ranked."""
    if offset is None:
        return []
    middle = float(np.median(repeated(offset, counts)))
    replacing = Treatment(OFFSET, "replace", "suspect", offset_limits(offset, counts, far), middle)
    treatments = [replacing] if replacing.is_beyond(offset).any() else []
    limits = _limits(repeated(replacing.apply(offset, counts), counts), wild)
    return treatments + ([] if limits is None else [Treatment(OFFSET, "clip", "wild", limits)])


def wild_columns(covariates: Covariates, counts: Floats | None) -> list[int]:
    columns = list(covariates.matrix.T)
    limits = each(lambda column: _limits(repeated(column, counts), thresholds.WILD), columns)
    return [k for k, beyond in enumerate(limits) if beyond is not None]


def _limits(column: Floats, wild: float) -> tuple[float, ...] | None:
    """The values beyond which a column is wild, or None if it stays within them.

    Each side has its own robust SD, from the values on that side of the median. So a 0/1 column is
    never wild, and one that is mostly zero is judged by its other values.
    """
    lower, upper = np.split(np.partition(column, len(column) // 2), [len(column) // 2])
    median = upper[0]
    sides = lower[lower < median], upper[upper > median]
    quartiles = np.array([_middle(side) if len(side) else median for side in sides])
    low, high = (median + wild * (quartiles - median) / ndtri(0.75)).tolist()
    return None if low <= lower.min(initial=median) and upper.max() <= high else (low, high)


def _middle(values: Floats) -> float:
    return np.partition(values, len(values) // 2)[len(values) // 2]
