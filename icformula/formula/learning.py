"""What a transform that learns from the cohort is given, in its arguments and its context."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from icformula.formula.formulaic_compat import unwrap
from icformula.tables.columns import is_missing, level_label
from icformula.utils.arrays import Floats, Ints, Mask

# Keys of the context. Each holds a value for every row.
WEIGHTS = "_weights_"  # how many subjects of the cohort it stands for
COUNTS = "_counts_"  # how many subjects it is
IS_CASE = "_is_case_"
BELOW = "_below_"  # whether it is below the limit, if detected() is among the arguments


def weights_of(context: Mapping[str, Any] | None, n_rows: int) -> Floats:
    return (context or {}).get(WEIGHTS, np.ones(n_rows))


def below_of(context: Mapping[str, Any] | None, n_rows: int) -> Mask:
    below = (context or {}).get(BELOW)
    return np.zeros(n_rows, dtype=bool) if below is None else below


def numbers_of(values: Any) -> Floats:
    column = pd.Series(unwrap(values))
    if column.dtype.kind not in "biuf":
        raise ValueError("it needs numbers, and not a factor or text")
    return column.to_numpy(dtype=float, na_value=np.nan)


def groups_of(values: Any) -> tuple[Ints, list[str]]:
    """Each row's group, or -1; and their labels, which do not depend on how a code was stored."""
    column = pd.Series(unwrap(values))
    codes, seen = pd.factorize(column.astype(object).mask(is_missing(column)))
    labels = [level_label(int(s) if isinstance(s, bool | np.bool_) else s) for s in seen]
    ordered = sorted(set(labels), key=_with_numbers_in_order)
    position = {label: k for k, label in enumerate(ordered)}
    return np.array([*(position[label] for label in labels), -1])[codes], ordered


def _with_numbers_in_order(label: str) -> tuple[str, str]:
    """So that P2 comes before P10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label
