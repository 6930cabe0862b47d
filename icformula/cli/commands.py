"""What each command does."""

from __future__ import annotations

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from icformula._startup import finish_startup
from icformula.cli.allocate import run_allocate
from icformula.cli.curves import run_curves
from icformula.cli.files import read_cohort, refuse_overwriting
from icformula.cli.history import read_history
from icformula.cli.parser import (
    SCENARIO_OPTIONS,
    build_parser,
    number_or_text,
    read_baseline,
    read_family,
)
from icformula.cli.scan import check_endings, marker_columns, notes_of_markers, write_results
from icformula.design.case_cohort import CaseCohort
from icformula.design.designs import Design
from icformula.design.nested import NestedCaseControl
from icformula.design.two_phase import TwoPhase
from icformula.errors import ArgumentError, IcformulaError, IcformulaWarning, check_fraction
from icformula.fit import Fit, open_fit, pool
from icformula.manuscript.characteristics import cohort_table
from icformula.manuscript.regression import regression_table
from icformula.manuscript.table import ManuscriptTable
from icformula.model import Model
from icformula.presentation.numbers import as_spreadsheet_text
from icformula.presentation.printout import report
from icformula.presentation.summary import SummaryKind
from icformula.scans.scan import scan
from icformula.simulation.performance import MEASURES
from icformula.simulation.studies import study
from icformula.storage.stored_fit import StoredFit
from icformula.utils.files import check_destination


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 for bad input, 2 for bad usage, or 130 after Ctrl-C."""
    args = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", IcformulaWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            finish_startup()
            check_fraction("--level", getattr(args, "level", 0.95))
            if getattr(args, "output", None):
                check_destination(args.output)
            commands = {"fit": _fit, "scan": _scan, "summary": _summary, "table": _table}
            commands |= {"describe": _describe, "curves": _curves}
            (commands | {"study": _study, "allocate": _allocate})[args.command](args)
            sys.stdout.flush()
        except IcformulaError as error:
            public = next(
                kind for kind in type(error).__mro__ if kind.__module__ == "icformula.errors"
            )
            _say(f"{public.__name__}: {error}")
            return 1
        except KeyboardInterrupt:
            _say("interrupted")
            return 130
        except BrokenPipeError:
            # The reader has gone, as after `| head`; spare Python its own complaint at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
    return 0


def _model(args: Namespace, **options: Any) -> Model:
    sources = [args.file, args.history, args.catalog, args.history_catalog]
    refuse_overwriting(sources, {"-o": args.output})
    design, data = _design(args), read_cohort(args)
    return Model(
        args.formula,
        data,
        design,
        missing=args.missing,
        context={},
        subset=args.subset,
        history=read_history(args),
        frequency=args.frequency,
        weights=args.cohort_weights,
        id=args.id,
        **options,
    )


def _fit(args: Namespace) -> None:
    baseline, family = read_baseline(args.baseline), read_family(args.family)
    model = _model(args, baseline=baseline, family=family, likelihood=args.likelihood)
    fit = model.fit(**_estimation(args), compare_cases=not args.no_compare_cases)
    if args.output:
        fit.to_netcdf(args.output)
    _show(fit, "estimates", args)


def _scan(args: Namespace) -> None:
    written = {"-o": args.output, "--save-table": args.save_table, "--plot": args.plot}
    refuse_overwriting([args.file, args.catalog], written)
    check_endings(args)
    design, baseline, family = _design(args), read_baseline(args.baseline), read_family(args.family)
    data = read_cohort(args)
    options = _given(args, ["missing", "subset", "frequency", "id", "level"]) | _estimation(args)
    options |= {"baseline": baseline, "family": family, "weights": args.cohort_weights}
    options |= {"markers": marker_columns(args.markers, data.columns), "context": {}}
    result = scan(args.formula, data, design, estimates=not args.no_estimates, **options)
    for line in () if args.csv else notes_of_markers(result):
        _say(line)
    table = write_results(result, args)
    if args.csv:
        _write_csv(result.to_dataframe(result["p_value"].dims))
    else:
        print(table)


def _open(file: str) -> Fit:
    if not isinstance(fit := open_fit(file), Fit):
        raise ArgumentError(f"'{file}' is a signature. Open it in Python, with open_fit().")
    return fit


def _summary(args: Namespace) -> None:
    fit = _open(args.file)
    for note in fit.notes if args.csv or args.kind != "estimates" else ():
        _say(f"note: {note}")
    if args.kind == "choices" and args.csv:
        _write_csv(fit.choices.set_index("code"))
    elif args.kind in ("choices", "methods"):
        print(fit.choices if args.kind == "choices" else fit.methods())
    else:
        _show(fit, args.kind, args)


def _table(args: Namespace) -> None:
    opened = [_open(file) for file in args.files]
    titles = args.titles or (["Pooled"] if args.pool else [Path(file).stem for file in args.files])
    opened = [pool(opened)] if args.pool else opened
    if not len(set(titles)) == len(titles) == len(opened):
        raise ArgumentError(f"--titles needs a different title for each of {len(opened)} fits.")
    fits = dict(zip(titles, opened, strict=True))
    for title, fit in fits.items():
        for note in fit.notes:
            _say(f"note on {title}: {note}")
    options = _given(args, ["terms", "level", "estimator", "caption", "person_time"])
    table = regression_table(fits, _labels(args), notes=not args.no_notes, **options)
    _deliver(table, args)


def _describe(args: Namespace) -> None:
    reweight = dict.fromkeys(args.reweight, True) | dict.fromkeys(args.no_reweight, False)
    options = _given(args, ["by", "median", "factors", "caption"])
    table = cohort_table(_model(args), args.variables, _labels(args), reweight=reweight, **options)
    _deliver(table, args)


def _labels(args: Namespace) -> dict[Any, str]:
    levels = {(name, level): text for name, level, text in args.level_label or ()}
    return {**dict(args.label or ()), **levels}


def _deliver(table: ManuscriptTable, args: Namespace) -> None:
    if args.output:
        table.save(args.output)
    print(table.to_csv().rstrip() if args.csv else table)


def _study(args: Namespace) -> None:
    given = _given(args, list(SCENARIO_OPTIONS))
    result = study(
        {name: values if len(values) > 1 else values[0] for name, values in given.items()},
        args.replicates,
        formula=args.formula,
        baseline=read_baseline(args.baseline),
        family=read_family(args.family),
        level=args.level,
        checkpoint=args.checkpoint,
        **_estimation(args),
    )
    if args.output:
        result.to_netcdf(args.output, engine="netcdf4")
    errors = [f"{name}_mcse" for name in MEASURES] if args.csv else []
    table = result[[*MEASURES, *errors, "failed"]].to_dataframe(result["bias"].dims)
    table = table.dropna(subset="bias")
    if args.csv:
        _write_csv(table)
    else:
        print(table.to_string(float_format="{:.3f}".format))


def _allocate(args: Namespace) -> None:
    if (table := run_allocate(args)) is not None:
        _write_csv(table)


def _curves(args: Namespace) -> None:
    refuse_overwriting([args.file, args.catalog], {"-o": args.output, "--plot": args.plot})
    check_endings(args)
    design, data = _design(args), read_cohort(args)
    if (table := run_curves(args, data, design)) is not None:
        _write_csv(table)


def _design(args: Namespace) -> Design | None:
    shared = _given(args, ["sampled", "expensive", "strata"])
    case_cohort = _given(args, ["q_s", "q_c", "subcohort", "sampling"])
    if (nested := _given(args, ["controls", "match", "caliper", "outcome"])) or args.some_cases:
        others = case_cohort | _given(args, ["strata", "prob", "weights", "available"])
        if args.controls is None or others or args.two_phase:
            raise ArgumentError(
                "A nested case-control design needs --controls. Of the other designs' options, it "
                "takes only --sampled and --expensive."
            )
        nested["controls"] = number_or_text(args.controls)
        nested["caliper"] = {name: number_or_text(width) for name, width in args.caliper or ()}
        return NestedCaseControl(**nested, **shared, all_cases=not args.some_cases)
    if args.two_phase or args.prob or args.weights or args.available:
        if case_cohort:
            flag = "--" + next(iter(case_cohort)).replace("_", "-")
            raise ArgumentError(f"{flag} is for case-cohort designs, not for a two-phase one.")
        return TwoPhase(prob=args.prob, weights=args.weights, available=args.available, **shared)
    for name in case_cohort.keys() & {"q_s", "q_c"}:
        case_cohort[name] = (
            None if case_cohort[name] == "estimate" else number_or_text(case_cohort[name])
        )
    return CaseCohort(**case_cohort, **shared) if case_cohort or shared else None


def _estimation(args: Namespace) -> dict[str, Any]:
    given = _given(args, ["variance", "gain", "draws", "seed", "n_jobs", "progress"])
    return given | {n: not getattr(args, f"no_{n}") for n in ("small_sample", "tame", "withhold")}


def _given(args: Namespace, names: list[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _show(fit: Fit, kind: SummaryKind, args: Namespace) -> None:
    table = fit.summary(kind, level=args.level)
    if args.csv:
        flat = pd.DataFrame(table).rename_axis("term")
        _write_csv(
            flat.set_axis(flat.columns.map("_".join), axis=1) if kind == "estimates" else flat
        )
    elif kind == "draws":
        print(table.to_string(float_format="{:.4g}".format))
    else:
        print(report(StoredFit(fit.datatree, {}, trusted=False), args.level))


def _write_csv(table: pd.DataFrame) -> None:
    table = table.reset_index().map(as_spreadsheet_text)
    table.to_csv(sys.stdout, index=False, lineterminator="\n")


def _say(message: str) -> None:
    print(f"icformula: {message}", file=sys.stderr)
