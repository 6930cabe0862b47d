"""The command that chooses whom to assay."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from icformula.allocation.allocate import allocate
from icformula.cli.files import read_cohort, refuse_overwriting
from icformula.cli.history import read_history
from icformula.cli.parser import number_or_text, read_baseline, read_family
from icformula.errors import ArgumentError
from icformula.utils.files import replacing

_AS_GIVEN = "power alpha floor include available expensive missing subset frequency id likelihood"


def run_allocate(args: Namespace) -> pd.DataFrame | None:
    """Print the plan and write any draw. With --csv, return the summary for the caller to print."""
    sources = [args.file, args.history, args.catalog, args.history_catalog]
    refuse_overwriting(sources, {"-o": args.output, "--laboratory": args.laboratory})
    if not args.output and (args.laboratory or args.plate_size or args.seed is not None):
        raise ArgumentError("A draw needs -o, for the table that the analysis will use.")
    if args.output and (args.seed is None or not args.output.lower().endswith(".csv")):
        raise ArgumentError("A draw needs a --seed, and -o with a name that ends in .csv.")
    data = read_cohort(args)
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
