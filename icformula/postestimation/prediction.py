"""Predicted curves for new people."""

from __future__ import annotations

from typing import Any, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from icformula.errors import check_choice, name_rows, warn
from icformula.inference.wald import critical_value
from icformula.postestimation.curves import WITHHELD, Curves, Kind
from icformula.storage.stored_fit import StoredFit


def predict(
    stored: StoredFit,
    newdata: Any,
    times: ArrayLike,
    kind: Kind,
    level: float,
    estimator: str | None,
) -> xr.Dataset:
    check_choice("kind", kind, get_args(Kind))
    estimator = stored.estimator(estimator)
    frame, covariates = stored.encode(newdata)
    curves = Curves.saved(stored, estimator)
    times = curves.checked_times(times, covariates)
    band = curves.band(covariates, times, kind, critical_value(level))
    if (withheld := np.isnan(band[1]).any(axis=1)).any():
        warn(f"The interval for {name_rows(withheld, frame.index)} {WITHHELD}")
    ends = zip(["estimate", "lower", "upper"], band, strict=True)
    return xr.Dataset(
        {name: (("row", "time"), values) for name, values in ends},
        {"row": frame.index.to_flat_index().to_numpy(), "time": times},
        {"kind": kind, "level": level, "estimator": estimator},
    )
