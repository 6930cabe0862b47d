"""The curves command: a table of turnbull's curves, the test between them, and their figure."""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from icformula.design.designs import Design
from icformula.errors import IcformulaWarning, UnavailableError, warn
from icformula.manuscript.survival_curves import SurvivalCurves, turnbull
from icformula.notes import Note
from icformula.presentation.numbers import round_times
from icformula.utils.files import replacing

_COLUMNS = ["estimate", "lower", "upper", "at_risk", "sampled_at_risk"]


def run_curves(args: Namespace, data: pd.DataFrame, design: Design | None) -> pd.DataFrame | None:
    """Print the results, or return the table if it is wanted as CSV."""
    names = ["kind", "level", "subset", "frequency", "id", "missing"]
    options = {name: getattr(args, name) for name in names}
    options |= {"weights": args.cohort_weights, "labels": dict(args.label or ()), "context": {}}
    estimate = partial(turnbull, args.formula, data, design, outcome=args.risk_of, **options)
    whole = curves = estimate(times=args.times, since=args.since)
    if args.times is None:
        times = curves["time"].values
        curves = curves.sel(time=[t for t in round_times(times[0], times[-1]) if t > times[0]])
    elif args.plot:
        with warnings.catch_warnings(action="ignore", category=IcformulaWarning):  # already given
            whole = estimate(since=curves.attrs["since"])
    test = _test(curves)
    if args.output:
        curves.to_netcdf(args.output, engine="netcdf4")
    if args.plot:
        _save_figure(whole, args.plot)

    table = curves.to_dataframe(["group", "time"])[_COLUMNS]
    if args.csv:
        return table if test is None else table.assign(**test.reset_index().iloc[0])
    print(_heading(curves.attrs))
    formats = dict.fromkeys(_COLUMNS[3:], "{:,.0f}".format)
    print(table.to_string(float_format="{:.4f}".format, formatters=formats))
    for hypothesis, chi2, df, p_value in () if test is None else test.itertuples():
        print(
            f"\nLog-rank test of the {hypothesis}: chi2 = {chi2:.2f}, df = {df}, p = {p_value:.3g}"
        )
    return None


def _test(curves: SurvivalCurves) -> pd.DataFrame | None:
    if curves.sizes["group"] > 1:
        try:
            return curves.test()
        except UnavailableError as error:
            warn(Note(f"There is no test. {error}", "no_test"))
    return None


def _heading(about: dict[Any, Any]) -> str:
    text = about.get("quantity", about["kind"].capitalize())
    text += f" from time {about['since']:g}, with {100 * about['level']:.4g}% intervals"
    if "causes" in about:
        text += f"\nCauses: {about['causes']}. Read as censored: {about['censored'] or 'no label'}."
    return f"{text}\n"


def _save_figure(curves: SurvivalCurves, path: str) -> None:
    from matplotlib.figure import Figure  # it needs no display

    figure = Figure(figsize=(6, 3.8 + 0.2 * curves.sizes["group"]), layout="constrained")
    curves.plot(ax=figure.add_subplot())
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=200)
