"""The saved form of a fit. docs/reference/results.md describes the layout."""

from __future__ import annotations

import json
import os
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icformula._version import __version__
from icformula.errors import FileError
from icformula.storage.migration import migrate
from icformula.storage.transition_lookup import baseline_group, transition_names
from icformula.utils.files import replacing

FORMAT = "icformula fit"
FORMAT_VERSION = 3

# The netCDF C library is not thread-safe, and xarray's own lock covers only some of the calls.
_LIBRARY_LOCK = threading.RLock()

_JSON_ATTRIBUTES = ("design", "description", "notes", "encoding")
_ATTRIBUTES = (
    "formula",
    "family_r",
    "baseline",
    "variance",
    "small_sample",
    "seed",
    "draws",
    "loglik",
)
_VARIABLES = {
    "estimates": ("estimate", "se", "cov"),
    "baseline": ("increments", "joint_cov", "knots", "center", "first_entry", "horizon"),
    "sampling": ("cohort", "sampled", "weighted"),
}


class LockedDataset(xr.Dataset):
    """A Dataset that is saved as safely as a fit, and from several threads at once."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        """As xarray's method, but a failure leaves any earlier file whole."""
        path = args[0] if args else options.pop("path", None)
        mode = args[1] if args[1:] else options.get("mode")
        is_file = isinstance(path, str | os.PathLike) and options.get("compute", True)
        target = replacing(path, append=mode == "a") if is_file else nullcontext(path)
        with _LIBRARY_LOCK, target as destination:
            return super().to_netcdf(destination, *args[1:], **options)


def write_netcdf(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary, _LIBRARY_LOCK:
        tree.to_netcdf(temporary, engine="netcdf4")


def read_tree(path: str | os.PathLike[str]) -> xr.DataTree:
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise FileError(f"There is no file '{path}'. Check the name and the working folder.")
    try:
        with _LIBRARY_LOCK, xr.open_datatree(file, engine="netcdf4", decode_times=False) as opened:
            _check_format(opened, path)
            tree = opened.load()
    except FileError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        raise FileError(
            f"'{path}' is not a NetCDF file, or is truncated or damaged. Copy it again, or save "
            "the fit again."
        ) from error
    _check_contents(tree, path)
    return migrate(tree)


def _check_format(tree: xr.DataTree, path: object) -> None:
    version = tree.attrs.get("format_version")
    if str(tree.attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer):
        raise FileError(
            f"'{path}' is a NetCDF file, but not a fit saved by icformula. Open it with xarray."
        )
    if version > FORMAT_VERSION:
        raise FileError(
            f"'{path}' has format version {version}, from a newer icformula "
            f"({tree.attrs.get('icformula_version')}). This is {__version__}, which reads up to "
            f"version {FORMAT_VERSION}: upgrade icformula."
        )


def _check_contents(tree: xr.DataTree, path: object) -> None:
    absent = [name for name in _ATTRIBUTES if name not in tree.attrs]
    since_3 = ("specification", "note_details") * int(tree.attrs["format_version"] >= 3)
    for name in _JSON_ATTRIBUTES + since_3:
        try:
            json.loads(tree.attrs[name])
        except (KeyError, TypeError, ValueError):
            absent.append(name)
    for group, names in _VARIABLES.items():
        absent += [
            f"{group}/{n}" for n in names if group not in tree.children or n not in tree[group]
        ]
    if not absent:
        updated = "update" in tree["estimates"].dataset["estimator"].values
        promised = {"update": updated, "draws": tree.attrs["draws"] > 0}
        others = range(1, len(transition_names(tree)))
        promised |= {baseline_group(k): True for k in others}
        absent = [group for group, due in promised.items() if due and group not in tree.children]
    if absent:
        raise FileError(f"'{path}' is incomplete: it lacks {absent[0]}. Save the fit again.")
