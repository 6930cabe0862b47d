"""The command line's arguments and help."""

from __future__ import annotations

import argparse
import re
from typing import Any, Literal

from icformula._version import __version__
from icformula.engine.baselines import Baseline, Bernstein, Spline
from icformula.engine.families import Transformation, as_family
from icformula.errors import ArgumentError

# The settings of simulate() that a study can vary: their type, and their help.
SCENARIO_OPTIONS: dict[str, tuple[type, str]] = {
    "n": (int, "cohort size (1000)"),
    "covariates": (str, "X+Z, or X alone (X+Z)"),
    "beta": (float, "log hazard ratio of the expensive X (0.3)"),
    "gamma": (float, "log hazard ratio of the cheap Z (0.5)"),
    "rho": (float, "correlation of X with its auxiliary (0.95)"),
    "p_c": (float, "share of cases (0.2)"),
    "q_s": (float, "subcohort fraction (0.2)"),
    "q_c": (float, "fraction of the other cases that is sampled (1)"),
    "controls": (int, "controls per case, for a nested case-control sample (0: case-cohort)"),
    "groups": (int, "groups of Z that they are matched within (1)"),
    "caliper": (float, "distance in Z that they are matched within (inf)"),
    "visits": (int, "number of scheduled visits (12)"),
    "attendance": (float, "chance that a visit is kept (0.8)"),
}

# The options of read_data(). Each has a flag for the cohort's file, and one for the history's.
_LIST = {"action": "append"}
READING_OPTIONS: dict[str, dict[str, Any]] = {
    "table": {"metavar": "NAME", "help": "the sheet, the object in an R file, or the zipped file"},
    "catalog": {"metavar": "FILE", "help": "the format catalogue (.sas7bcat) of a SAS file"},
    "encoding": {"metavar": "NAME", "help": "such as cp1252"},
    "sep": {"metavar": "CHAR", "help": "the separator between fields"},
    "decimal": {"metavar": "CHAR", "help": "the decimal mark", "choices": [".", ","]},
    "date_order": {"metavar": "ORDER", "help": "dmy or mdy"},
    "skip_lines": {"metavar": "LINE", "help": "a line to skip; repeatable", "type": int, **_LIST},
    "names": {"metavar": "COL", "help": "a column's name, in order; repeatable", **_LIST},
    "na_values": {"metavar": "TEXT", "help": "text that means missing; repeatable", **_LIST},
    "text_columns": {"metavar": "COL", "help": "a column to keep as text; repeatable", **_LIST},
}

_FIT_EXAMPLE = """example:
  icformula fit cohort.csv "Surv_ic(L, R) ~ X + Z | aux(Xstar)" \\
      --q-s 0.2 --q-c 0.5 --subcohort subcohort -o fit.nc"""
_SCAN_EXAMPLE = """example:
  icformula scan panel.csv "Surv_ic(L, R) ~ per_sd(marker) + Z | aux(Xstar)" \\
      --markers "protein_*" --q-s 0.2 --subcohort subcohort --plot volcano.png -o scan.nc"""
_TABLE_EXAMPLE = """example:
  icformula table crude.nc adjusted.nc --label hdl "HDL cholesterol" -o table2.docx"""
_DESCRIBE_EXAMPLE = """example:
  icformula describe cohort.csv "Surv_ic(L, R) ~ hdl + bmi + smoker" \\
      --q-s 0.1 --subcohort subcohort --by "quantiles(hdl, 5)" --median bmi -o table1.docx"""
_ALLOCATE_EXAMPLE = """example:
  icformula allocate cohort.csv "Surv_ic(L, R) ~ X + Z | aux(Xstar)" --size 800 \\
      --ratio X=1.3 --correlation 0.7 --id id --seed 1 -o drawn.csv --laboratory lab.csv"""
_CURVES_EXAMPLE = """example:
  icformula curves cohort.csv "Surv_ic(L, R) ~ quantiles(X, 3)" \\
      --q-s 0.2 --subcohort subcohort --kind risk --times 5 10 --plot curves.png"""
_STUDY_EXAMPLE = """example:
  icformula study --n 3000 --q-s 0.05 0.1 0.2 --rho 0.5 0.9 --replicates 200"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="icformula",
        description="Case-cohort regression for interval-censored event times. Results go to "
        "standard output; progress, warnings and errors go to standard error.",
    )
    parser.add_argument("--version", action="version", version=f"icformula {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=example,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # so that a later option cannot break a script
        )

    fit = command("fit", "fit a model to a data file", _FIT_EXAMPLE)
    fit.add_argument("file", help="CSV, TSV, Excel, ODS, Parquet, Stata, SAS, SPSS or R file")
    fit.add_argument("formula", help='such as "Surv_ic(L, R) ~ X + Z | aux(Xstar)"')
    _add_history(_add_rows(fit))
    _add_design(fit)
    estimation = _add_estimation(fit, variance="bootstrap")
    estimation.add_argument("--no-compare-cases", action="store_true", help="no note on drift")
    estimation.add_argument(
        "--likelihood",
        choices=["auto", "sieve", "partial", "conditional"],
        default="auto",
        help="default auto",
    )
    _add_missing(estimation)
    _add_reading(fit, "the file")
    _add_reading(fit, "the history", "history-")
    _add_output(fit).add_argument("-o", "--output", metavar="FILE", help="save the fit as NetCDF")

    _add_scan(command("scan", "fit one model to each of many markers", _SCAN_EXAMPLE))
    _add_curves(command("curves", "estimate and compare curves without a model", _CURVES_EXAMPLE))

    summary = command("summary", "print the results of a saved fit")
    summary.add_argument("file", help="a NetCDF file from 'icformula fit -o'")
    _add_output(summary).add_argument(
        "--kind",
        choices=["estimates", "draws", "choices", "methods"],
        default="estimates",
        help="the estimates (default), the draws, the automatic decisions, or a paragraph",
    )

    table = command("table", "set saved fits side by side, for a manuscript", _TABLE_EXAMPLE)
    table.add_argument(
        "files", nargs="+", metavar="FILE", help="NetCDF files from 'icformula fit -o'"
    )
    add = table.add_argument
    add("--titles", nargs="+", metavar="TEXT", help="of the models (default: the files' names)")
    add("--terms", nargs="+", metavar="NAME", help="the variables or terms to show (default all)")
    add(
        "--estimator",
        choices=["update", "ipw", "likelihood"],
        help="default: the best that each fit has",
    )
    add("--pool", action="store_true", help="the files are fits to imputed tables: pool them")
    add("--no-notes", action="store_true", help="leave serious notes out of the footnotes")
    add("--person-time", action="store_true", help="add subjects, person-time and rates")
    _add_table_output(_add_output(table, "print CSV"))

    _add_description(command("describe", "describe a cohort, as in Table 1", _DESCRIBE_EXAMPLE))

    study = command("study", "simulate studies, for bias, coverage and power", _STUDY_EXAMPLE)
    grid = study.add_argument_group("scenarios (several values make a grid; default in brackets)")
    for name, (kind, text) in SCENARIO_OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        grid.add_argument(flag, type=kind, nargs="+", metavar="VALUE", help=text)
    running = _add_estimation(study, variance="sandwich")
    running.add_argument("--replicates", type=int, default=1000, metavar="N", help="default 1000")
    running.add_argument("--formula", help="in L, R, X, Z and Xstar; by default the paper's")
    running.add_argument(
        "--checkpoint", metavar="FOLDER", help="keep finished work here, to resume"
    )
    _add_output(study).add_argument("-o", "--output", metavar="FILE", help="save it as NetCDF")
    _add_allocation(command("allocate", "choose whom to assay", _ALLOCATE_EXAMPLE))
    return parser


def _add_description(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="the cohort, in any format that 'icformula fit' reads")
    parser.add_argument("formula", help="as for 'icformula fit'")
    add = parser.add_argument_group("table").add_argument
    add("--by", metavar="TERM", help="a column for each level, as in 'quantiles(hdl, 5)'")
    columns: dict[str, Any] = {"nargs": "+", "metavar": "COL"}
    add("--variables", **columns, help="its rows (default: the formula's variables)")
    add("--median", **columns, help="show a median and quartiles for these")
    add("--factors", **columns, help="numbers that are codes")
    add("--reweight", **columns, default=[], help="those who have it stand for those who lack it")
    add("--no-reweight", **columns, default=[], help="they stand only for themselves")
    rows = _add_rows(parser)
    _add_missing(rows)
    _add_history(rows)
    _add_design(parser)
    _add_reading(parser, "the file")
    _add_reading(parser, "the history", "history-")
    output = parser.add_argument_group("output")
    output.add_argument("--csv", action="store_true", help="print CSV")
    _add_table_output(output)


def _add_table_output(group: Any) -> None:
    add, repeatable = group.add_argument, {"action": "append", "help": "repeatable"}
    add("--label", nargs=2, metavar=("NAME", "TEXT"), **repeatable)
    add("--level-label", nargs=3, metavar=("NAME", "LEVEL", "TEXT"), **repeatable)
    add("--caption", default="", metavar="TEXT")
    add("-o", "--output", metavar="FILE", help="also write it as .docx, .tex, .html, .md or .csv")


def _add_allocation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="the cohort, in any format that 'icformula fit' reads")
    parser.add_argument("formula", help="the planned analysis")
    add = parser.add_argument_group("guesses (each is repeatable)").add_argument
    add("--effect", metavar="NAME=LOG", action="append", help="the log ratio, per SD if not binary")
    add("--ratio", metavar="NAME=RATIO", action="append", help="or the ratio itself")
    add("--correlation", metavar="[NAME=]R", action="append", help="with the auxiliary")
    add("--prevalence", metavar="[NAME=]P", action="append", help="of a binary variable")
    add("--expensive", metavar="NAME", action="append", help="by default, those of the effects")
    add = parser.add_argument_group("budget").add_argument
    add("--size", type=int, metavar="N", help="the number of assays, in all waves")
    add("--power", type=float, metavar="P", help="or the power to reach")
    add("--alpha", type=float, default=0.05, metavar="P", help="two-sided (default 0.05)")
    add("--floor", type=float, metavar="P", help="the least probability")
    add("--include", metavar="COL", help="marks those who must be assayed")
    add("--available", metavar="COL", help="marks those who have a specimen")
    add = parser.add_argument_group("model, as for 'icformula fit'").add_argument
    add("--baseline", default="auto")
    add("--family", default="ph")
    add("--likelihood", choices=["auto", "sieve", "partial"], default="auto")
    add("--missing", choices=["raise", "drop"], default="raise")
    _add_history(_add_rows(parser))
    _add_reading(parser, "the file")
    _add_reading(parser, "the history", "history-")
    add = parser.add_argument_group("output").add_argument
    add("--csv", action="store_true", help="print the summary as CSV, at full precision")
    add("-o", "--output", metavar="FILE", help="draw the sample, and write the cohort as CSV")
    add("--seed", type=int, metavar="N", help="of the draw")
    add("--plate-size", type=int, metavar="N", help="lay out plates of at most so many specimens")
    add("--laboratory", metavar="FILE", help="write a list that does not show case status")


def _add_scan(scan: argparse.ArgumentParser) -> None:
    scan.add_argument("file", help="any file that 'icformula fit' reads")
    scan.add_argument("formula", help="with the word marker where each marker goes")
    kinds = "columns, patterns such as 'protein_*', or ranges such as first:last"
    scan.add_argument("--markers", nargs="+", required=True, metavar="COL", help=kinds)
    _add_rows(scan)
    _add_design(scan)
    estimation = _add_estimation(scan, variance="sandwich")
    _add_missing(estimation)
    estimation.add_argument("--no-estimates", action="store_true", help="p-values alone")
    _add_reading(scan, "the file")
    add = _add_output(scan, "print every marker as CSV, at full precision").add_argument
    add("--top", type=int, default=10, metavar="N", help="markers in the table (default 10)")
    add("--term", metavar="NAME", help="of the table and the plot (default: the first)")
    add("--estimator", choices=["update", "ipw", "mle"], help="likewise (default: the best)")
    add("--save-table", metavar="FILE", help="write the table as .docx, .tex, .html, .md or .csv")
    add("--plot", metavar="FILE", help="write the volcano plot as .png, .pdf or .svg")
    add("-o", "--output", metavar="FILE", help="save the scan as NetCDF")


def _add_curves(curves: argparse.ArgumentParser) -> None:
    curves.add_argument("file", help="any file that 'icformula fit' reads")
    curves.add_argument("formula", help="its terms make the groups")
    add = curves.add_argument_group("curves").add_argument
    add("--times", type=float, nargs="+", metavar="T", help="of the table (default: round times)")
    add("--kind", choices=["survival", "risk"], default="survival", help="default survival")
    add("--since", type=float, metavar="T", help="for those who are event-free at this time")
    add("--risk-of", metavar="CAUSE", help="the risk of this competing cause")
    _add_missing(_add_rows(curves))
    _add_design(curves)
    _add_reading(curves, "the file")
    add = _add_output(curves).add_argument
    add("--plot", metavar="FILE", help="write the figure as .png, .pdf or .svg")
    add("--label", nargs=2, action="append", metavar=("NAME", "TEXT"), help="for it; repeatable")
    add("-o", "--output", metavar="FILE", help="save the table's curves as NetCDF")


def _add_missing(group: Any) -> None:
    group.add_argument(
        "--missing",
        choices=["raise", "drop"],
        default="raise",
        help="refuse (default) or drop subjects with missing cheap covariates",
    )


def _add_rows(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("rows")
    add = group.add_argument
    add("--subset", metavar="CONDITION", help="""a subgroup, such as "sex == 'f'" """)
    add("--frequency", metavar="COL", help="how many subjects each row stands for")
    add("--cohort-weights", metavar="COL", help="the cohort's own survey or treatment weights")
    add("--id", metavar="COL", help="which rows are one subject")
    return group


def _add_history(group: Any) -> None:
    add = group.add_argument
    add("--history", metavar="FILE", help="a file of covariates that change with time")
    add(
        "--history-keys",
        nargs="+",
        metavar="COL",
        default=["id", "time"],
        help="its id, time and any stop column (default: id time)",
    )
    add("--history-origin", metavar="COL", help="a column or value to subtract from its times")
    add("--history-unit", metavar="UNIT", help="what to divide them by, such as 12 or years")
    add("--history-offset", metavar="COL", help="a column or number to add to them")
    add("--changes-only", action="store_true", help="the cohort's file has its first values")
    add("--carry-forward", action="store_true", help="a blank in it is the last known value")
    add("--trust-history-scale", action="store_true", help="give no note on its time scale")


def _add_design(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("design (with none of these, the cohort is fully measured)")
    add = group.add_argument
    add(
        "--q-s", metavar="Q", help="subcohort fraction: a number, a column, or 'estimate' (default)"
    )
    add("--q-c", metavar="Q", help="fraction of the other cases sampled, likewise (default 1)")
    add("--subcohort", metavar="COL", help="column that marks the subcohort")
    add("--sampled", metavar="COL", help="column that marks the phase II sample")
    add("--expensive", metavar="COL", action="append", help="an expensive variable; repeatable")
    add("--strata", metavar="COL", action="append", help="a sampling stratum; repeatable")
    add("--sampling", choices=["bernoulli", "fixed"], help="fixed: without replacement")
    add("--two-phase", action="store_true", help="any sample, with fractions estimated by stratum")
    add("--prob", metavar="COL", help="known sampling probabilities (implies --two-phase)")
    add("--weights", metavar="COL", help="known sampling weights (implies --two-phase)")
    add("--available", metavar="COL", help="false without a specimen (implies --two-phase)")
    add = parser.add_argument_group("nested case-control design").add_argument
    add("--controls", metavar="M", help="controls per case: a number or a column")
    add("--match", metavar="COL", action="append", help="matched exactly; repeatable")
    add("--caliper", nargs=2, metavar=("COL", "WIDTH"), action="append", help="repeatable")
    add(
        "--outcome",
        metavar="RESPONSE",
        action="append",
        help="what the controls were drawn for, if not the formula's; repeatable",
    )
    add("--some-cases", action="store_true", help="only a random share of the cases was measured")


def _add_estimation(parser: argparse.ArgumentParser, variance: str) -> Any:
    group = parser.add_argument_group("estimation")
    add = group.add_argument
    add("--baseline", default="auto", help="auto (default), bernstein:DEGREE or spline:DF")
    add("--family", default="ph", help="ph (default), po, or the r of a transformation model")
    methods = ["bootstrap", "sandwich"]
    add("--variance", choices=methods, default=variance, help=f"default {variance}")
    gains = ["influence", "draws"]
    add("--gain", choices=gains, help="the source of the update's gain (default influence)")
    add("--draws", type=int, default=500, metavar="N", help="bootstrap draws (default 500)")
    add("--seed", type=int, default=0, metavar="N", help="default 0")
    add("--no-small-sample", action="store_true", help="no corrections to the variance")
    add("--no-tame", action="store_true", help="use working columns as they are given")
    add("--no-withhold", action="store_true", help="show intervals that rest on too few subjects")
    add("--n-jobs", type=int, metavar="N", help="workers; -1 for all cores (default 1)")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="by default, shown in a terminal when the work is long",
    )
    return group


def _add_reading(parser: argparse.ArgumentParser, file: str, prefix: str = "") -> None:
    group = parser.add_argument_group(f"reading {file} (needed only if it is ambiguous)")
    for name, settings in READING_OPTIONS.items():
        group.add_argument(f"--{prefix}{name.replace('_', '-')}", **settings)


def _add_output(parser: argparse.ArgumentParser, csv: str = "print CSV, at full precision") -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--csv", action="store_true", help=csv)
    group.add_argument("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    return group


def read_baseline(text: str) -> Literal["auto"] | Baseline:
    if text == "auto":
        return "auto"
    match = re.fullmatch(r"(bernstein|spline)(?::(\d+))?", text.lower())
    if match is None:
        raise ArgumentError(f"--baseline {text} is not auto, bernstein:DEGREE or spline:DF.")
    kind = Bernstein if match[1] == "bernstein" else Spline
    return kind(int(match[2])) if match[2] else kind()


def read_family(text: str) -> Transformation:
    r = number_or_text(text)
    return as_family(r) if isinstance(r, str) else Transformation(r)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
