"""What the replicates say about each estimator, with the Monte Carlo error of each measure."""

from __future__ import annotations

import xarray as xr

MEASURES = ("bias", "ssd", "ese", "coverage", "relative_efficiency", "power")


def performance(
    estimate: xr.DataArray, se: xr.DataArray, truth: xr.DataArray, z: float
) -> xr.Dataset:
    count = estimate.count("replicate")
    count = count.where(count > 1)

    def mean(values: xr.DataArray) -> xr.DataArray:
        return _mean(values.where(estimate.notnull()))

    def error_of_mean(values: xr.DataArray) -> xr.DataArray:
        values = values.where(estimate.notnull())
        return (mean((values - mean(values)) ** 2) / (values.count("replicate") - 1)) ** 0.5

    averaged = {
        "bias": estimate - truth,
        "ese": se,
        "coverage": (abs(estimate - truth) <= z * se).where(se.notnull()).astype(float),
        "power": (abs(estimate) > z * se).astype(float),
    }
    measures = {name: (mean(values), error_of_mean(values)) for name, values in averaged.items()}

    # Errors by the delta method, which respects heavy tails and the pairing of the estimators.
    squares = (estimate - mean(estimate)) ** 2
    shares = squares / mean(squares)
    ssd = (mean(squares) * count / (count - 1)) ** 0.5
    measures["ssd"] = ssd, ssd * error_of_mean(shares) / 2
    efficiency = (ssd.sel(estimator="ipw", drop=True) / ssd) ** 2
    paired = shares.sel(estimator="ipw", drop=True) - shares
    measures["relative_efficiency"] = efficiency, efficiency * error_of_mean(paired)

    variables = {}
    for name in MEASURES:
        variables[name], variables[f"{name}_mcse"] = (
            m.transpose(*count.dims) for m in measures[name]
        )
    return xr.Dataset(variables)


def _mean(values: xr.DataArray) -> xr.DataArray:
    """Over the replicates that have a value; NaN if fewer than two do."""
    count = values.count("replicate")
    return values.sum("replicate") / count.where(count > 1)
