"""Finished batches on disk, so that an interrupted study resumes where it stopped."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from icformula._version import __version__
from icformula.errors import FileError
from icformula.simulation.replicates import Batch, Protocol
from icformula.utils.files import replacing


def fingerprint(protocol: Protocol, scenario: Mapping[str, Any], first: pd.DataFrame) -> str:
    """Changes with any setting. Functions have no stable name, so what they give stands in."""
    options = protocol.options
    settings = [
        __version__,
        sorted((name, repr(value)) for name, value in scenario.items() if not callable(value)),
        [protocol.formula, protocol.baseline, protocol.family, first.attrs],
        sorted(
            (name, repr(value)) for name, value in protocol.context.items() if not callable(value)
        ),
        [options.seed, options.variance, options.small_sample, options.resamples and options.draws],
        [options.gain, options.tame, options.withhold],
    ]
    digest = hashlib.sha256(repr(settings).encode())
    digest.update(pd.util.hash_pandas_object(first.round(6)).to_numpy().tobytes())
    if any(map(callable, protocol.context.values())):
        formula, request = protocol.model(first)
        cohort = replace(request, design=None).cohort(formula, first, protocol.context)
        for terms in [formula.target, *formula.working_models(())]:
            covariates = cohort.matrix(terms).covariates
            offset = 0 if covariates.offset is None else covariates.offset
            for values in (covariates.matrix, covariates.stratum, offset):
                digest.update(np.round(values, 6).tobytes())
    return digest.hexdigest()[:20]


class Checkpoints:
    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        try:
            if self._folder:
                self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot keep checkpoints in the folder '{folder}': {error}") from error

    def load(self, key: str, replicates: range) -> Batch | None:
        """None if the batch is absent or unreadable, and so has to be run."""
        if self._folder is None:
            return None
        try:
            record = json.loads((self._folder / _name(key, replicates)).read_text())
            arrays = {name: np.array(record[name]) for name in ("estimate", "se")}
            return Batch(**{**record, **arrays})
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save(self, key: str, replicates: range, batch: Batch) -> None:
        if self._folder is not None:
            with replacing(self._folder / _name(key, replicates)) as temporary:
                temporary.write_text(json.dumps(vars(batch), default=np.ndarray.tolist))


def _name(key: str, replicates: range) -> str:
    return f"{key}-{replicates.start}-{replicates.stop}.json"
