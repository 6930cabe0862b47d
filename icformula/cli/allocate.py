"""The command that chooses whom to assay."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from icformula.allocation.allocate import allocate
from icformula.cli.history import read_history
from icformula.cli.parser import READING_OPTIONS, number_or_text, read_baseline, read_family
from icformula.errors import ArgumentError
from icformula.readers.reading import read_data
from icformula.utils.files import check_destination, replacing

_AS_GIVEN = "power alpha floor include available expensive missing subset frequency id likelihood"


def run_allocate(args: Namespace) -> pd.DataFrame | None:
    """Print the plan and write any draw. With --csv, return the summary for the caller to print."""
    sources = filter(None, [args.file, args.history, args.catalog, args.history_catalog])
    taken = [Path(file).expanduser().resolve() for file in sources]
    for file in filter(None, [args.output, args.laboratory]):
        if check_destination(file) in taken:
            raise ArgumentError(f"{file} is already in use here. Choose another name.")
        taken.append(check_destination(file))
    if not args.output and (args.laboratory or args.plate_size or args.seed is not None):
        raise ArgumentError("A draw needs -o, for the table that the analysis will use.")
    if args.output and (args.seed is None or not args.output.lower().endswith(".csv")):
        raise ArgumentError("A draw needs a --seed, and -o with a name that ends in .csv.")
    reading = {name: getattr(args, name) for name in READING_OPTIONS}
    data = read_data(args.file, **{k: value for k, value in reading.items() if value is not None})
    data.index += 1  # so that messages count the data's rows as people do
    guesses = ["effect", "ratio", "correlation", "prevalence"]
    allocation = allocate(
        args.formula,
        data,
        args.size,
        baseline=read_baseline(args.baseline),
        family=read_family(args.family),
        context={},
        history=read_history(args),
        weights=args.cohort_weights,
        **{name: _guess(name, getattr(args, name)) for name in guesses},
        **{name: getattr(args, name) for name in _AS_GIVEN.split()},
    )
    if args.output:
        with replacing(args.output) as path:
            drawn = allocation.draw(
                args.seed, plate_size=args.plate_size, laboratory=args.laboratory
            )
            drawn.to_csv(path, index=False)
    if args.csv:
        return pd.concat(
            {term: allocation.summary(term) for term in allocation.terms}, names=["term"]
        )
    design = allocation.design
    flags = f"--sampled {design.sampled} --prob {design.prob}"
    flags += f" --available {design.available}" * bool(design.available)
    print(
        allocation,
        *[f"Once it has the assays, fit it with: {flags}"] * bool(args.output),
        sep="\n\n",
    )
    return None


def _guess(flag: str, texts: list[str] | None) -> Any:
    """From "0.7", or from "X=0.4" and any more of that kind."""
    if texts is None:
        return None
    pairs = [text.rpartition("=") for text in texts]
    values = {name.strip(): number_or_text(value) for name, _, value in pairs}
    needs_name = flag in ("effect", "ratio") or len(texts) > 1
    if len(values) < len(texts) or (needs_name and "" in values):
        raise ArgumentError(f"Write --{flag} NAME=NUMBER, once for each name.")
    return values.get("", values)
