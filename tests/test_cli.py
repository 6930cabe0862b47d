import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import icformula as icf
from icformula import _startup
from icformula.cli import commands, main
from tests.helpers import DESIGN, FORMULA, quick


@pytest.fixture
def run(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cohort.to_csv("cohort.csv", index=False)

    def call(*arguments):
        return (main(list(arguments)), *capsys.readouterr())

    return call


FIT = ("fit", "cohort.csv", FORMULA)
SAMPLING = ("--q-s", "0.2", "--subcohort", "subcohort")


def test_fit_then_summary(run, cohort):
    status, out, err = run(
        *FIT, *SAMPLING, "--draws", "80", "--seed", "3", "-o", "fit.nc", "--progress"
    )
    expected = icf.Model(FORMULA, cohort, DESIGN).fit(80, 3)
    assert (status, out) == (0, f"{expected}\n") and "80/80" in err
    assert run("summary", "fit.nc") == (0, out, "")
    table = pd.read_csv(io.StringIO(run("summary", "fit.nc", "--csv")[1]), index_col="term")
    assert_allclose(table["update_se"], expected.se, rtol=1e-12)
    assert "hdi_5%" in run("summary", "fit.nc", "--kind", "draws", "--level", "0.9")[1]


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--q-s estimate --strata g", {"design": icf.CaseCohort(strata="g")}),
        ("--two-phase --family po", {"design": icf.TwoPhase(), "family": "po"}),
        (
            "--q-s 0.2 --baseline spline:5 --family 0.5",
            {"baseline": icf.Spline(5), "family": icf.Transformation(0.5)},
        ),
    ],
)
def test_flags_reach_the_model(run, cohort, flags, model):
    out = run(*FIT, *flags.split(), "--variance", "sandwich", "--csv")[1]
    assert_allclose(pd.read_csv(io.StringIO(out))["update_se"], quick(FORMULA, cohort, **model).se)


def test_a_european_spreadsheet_gives_the_same_fit(run, cohort):
    clean = run(*FIT, *SAMPLING, "--variance", "sandwich")
    text = cohort.to_csv(index=False, sep=";", decimal=",", na_rep=".")
    with open("cohort.csv", "w", encoding="utf-16") as file:  # noqa: PTH123
        file.write(f"Cohort export\n\n{text}")
    assert run(*FIT, *SAMPLING, "--variance", "sandwich") == clean


def test_names_stay_text_in_a_spreadsheet(run, cohort):
    cohort.rename(columns={"Z": "=1+1"}).assign(X=-cohort.X).to_csv("cohort.csv", index=False)
    out = run("fit", "cohort.csv", "Surv_ic(L, R) ~ X + `=1+1`", *SAMPLING, "--csv")[1]
    assert "\n'=1+1," in out and "\nX,-0." in out


def test_warnings_go_to_stderr_and_stay_with_the_file(run):
    status, _, err = run("fit", "cohort.csv", "Surv_ic(L, R) ~ X", *SAMPLING, "--csv", "-o", "f.nc")
    assert status == 0 and err.startswith("icformula: warning: There is no update")
    assert "There is no update" in run("summary", "f.nc", "--csv")[2]


def test_study(run):
    arguments = ("study", "--n", "300", "--q-s", "0.3", "0.5", "--replicates", "3")
    table = pd.read_csv(io.StringIO(run(*arguments, "--csv", "-o", "study.nc")[1]))
    expected = icf.study({"n": 300, "q_s": [0.3, 0.5]}, 3)
    assert_allclose(table["bias"], expected["bias"].values.ravel())
    assert xr.load_dataset("study.nc").equals(expected)
    assert "coverage" in run(*arguments)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "absent.csv", FORMULA), "absent.csv"),
        (("fit", "cohort.csv", "Surv_ic(L, R) ~ x"), "Did you mean 'X'"),
        ((*FIT, "--q-s", "20"), "For 20%, write 0.2"),
        ((*FIT, *SAMPLING, "--baseline", "bernstein:9999"), "from 1 to 50"),
        ((*FIT, *SAMPLING, "--weights", "Z"), "--q-s is for case-cohort"),
        ((*FIT, *SAMPLING, "-o", "cohort.csv"), "would overwrite the data"),
        ((*FIT, *SAMPLING, "-o", "nowhere/fit.nc"), "does not exist"),
        ((*FIT, *SAMPLING, "--history-sep", ";"), "needs a file in --history"),
        (("summary", "cohort.csv"), "not a NetCDF file"),
        (("study", "--p-c", "3"), "p_c must lie"),
    ],
)
def test_bad_input_exits_with_a_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (1, "") and message in err and "Traceback" not in err


def test_ctrl_c(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "read_cohort", interrupt)
    assert run(*FIT) == (130, "", "icformula: interrupted\n")


# Python runs this at start-up. It stands in for a Ctrl-C while the package is being imported.
PRESS_CTRL_C = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(event, arguments):
    if event == "import" and arguments[0] == "pandas":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(press)
"""


@pytest.mark.parametrize("program", ["-m icformula", "bin/icformula", "bin/analysis.py"])
def test_ctrl_c_during_start_up(tmp_path, program):
    (tmp_path / "sitecustomize.py").write_text(PRESS_CTRL_C)
    (tmp_path / "bin").mkdir()
    for name in ("icformula", "analysis.py"):
        (tmp_path / "bin" / name).write_text("from icformula.cli import main\nmain()\n")
    path = os.pathsep.join([str(tmp_path), str(Path(icf.__file__).parents[1])])
    done = subprocess.run(
        [sys.executable, *program.split(), "summary", "icformula"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    if program == "bin/analysis.py":  # A user's program keeps its own handling.
        assert "KeyboardInterrupt" in done.stderr
    else:
        assert (done.returncode, done.stderr) == (130, "icformula: interrupted\n")


def test_ctrl_c_after_start_up_can_clean_up(run):
    earlier = signal.signal(signal.SIGINT, _startup._exit_quietly)
    run("summary", "absent.nc")
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


@pytest.fixture
def with_history(run, cohort):
    """A cohort in a Russian spreadsheet's form, its history, and a function that fits them."""
    cohort = cohort.assign(id=[f"\u0436{k}" for k in cohort.index])
    cohort.to_csv("cohort.csv", sep=";", decimal=",", encoding="cp1251", index=False)
    later = cohort[["id"]].assign(time=(cohort.index % 7 + 1) / 8, drug=1)
    history = pd.concat([later.assign(time=0.0, drug=0), later], ignore_index=True)
    formula = "Surv_ic(L, R) ~ X + drug | aux(Xstar)"
    model = icf.Model(formula, cohort, DESIGN, history=icf.History(history, "id", "time"))
    flags = ("--sep", ";", "--decimal", ",", "--encoding", "cp1251", "--variance", "sandwich")

    def fit(*more):
        return run("fit", "cohort.csv", formula, *SAMPLING, *flags, "--history", *more)

    return history, fit, (0, f"{model.fit(variance='sandwich')}\n", "")


@pytest.mark.parametrize(
    ("written", "flags"),
    [
        ({}, ""),
        ({"sep": ";", "decimal": ",", "encoding": "cp1251"}, ""),
        ({"sep": ":", "encoding": "koi8-r"}, "sep : encoding koi8-r decimal ."),
    ],
)
def test_a_history_is_written_in_its_own_way(with_history, written, flags):
    history, fit, expected = with_history
    history.to_csv("history.csv", index=False, float_format="%.3f", **written)
    words = [word if k % 2 else f"--history-{word}" for k, word in enumerate(flags.split())]
    assert fit("history.csv", *words) == expected


@pytest.fixture
def with_doses(run, cohort):
    """A function that fits a history whose doses, such as 2.641, could also be thousands."""
    cohort = cohort.assign(id=cohort.index, L=cohort.L * 1000, R=cohort.R * 1000)
    cohort.to_csv("cohort.csv", sep=";", decimal=",", index=False)
    history = pd.concat([cohort[["id"]].assign(time=time) for time in (0, 400)], ignore_index=True)
    history = history.assign(dose=(1000 + history.index * 641 % 1999) / 1000, ward="Gen\xe8ve")
    formula = "Surv_ic(L, R) ~ X + dose"
    model = icf.Model(formula, cohort, DESIGN, history=icf.History(history, "id", "time"))

    def fit(written, *more):
        history.to_csv("history.txt", index=False, float_format="%.3f", **written)
        flags = ("--decimal", ",", "--variance", "sandwich", "--history", "history.txt")
        return run("fit", "cohort.csv", formula, *SAMPLING, *flags, *more)

    return fit, f"{model.fit(variance='sandwich')}\n"


@pytest.mark.parametrize("sep", "\t |")
def test_the_cohorts_decimal_mark_makes_no_thousands_in_another_kind_of_file(with_doses, sep):
    fit, expected = with_doses
    status, out, err = fit({"sep": sep})
    assert (status, out) == (1, "") and "'dose'" in err and "--history-decimal ." in err
    assert fit({"sep": sep}, "--history-decimal", ".") == (0, expected, "")


def test_a_borrowed_flag_is_reported_unless_the_files_are_written_alike(with_doses):
    fit, expected = with_doses
    assert fit({"sep": ";", "decimal": ","}) == (0, expected, "")
    status, out, err = fit({"sep": "\t", "decimal": ","})
    assert (status, out) == (0, expected) and "correct that with --history-decimal" in err
    assert "correct that with --history-decimal" in fit({"sep": ";"})[2]
    # Needing the cohort's code page must not bring in its decimal mark.
    status, out, err = fit({"encoding": "cp1252"}, "--encoding", "cp1252")
    assert (status, out) == (0, expected) and "--history-encoding" in err and "decimal" not in err
    assert fit({"encoding": "cp1252"}, "--history-encoding", "cp1252") == (0, expected, "")


def test_a_history_has_its_own_order_of_dates_and_lines_to_skip(run, cohort):
    cohort = cohort.assign(id=cohort.index, L=cohort.L * 365, R=cohort.R * 365, drug=0)
    cohort.assign(start="2010-01-01").to_csv("cohort.csv", index=False)
    dates = pd.to_datetime([f"2010-{2 + k % 11}-01" for k in cohort.index])
    history = cohort[["id"]].assign(time=dates, drug=1)
    history.to_csv("iso.csv", index=False)
    history.to_csv("us.csv", index=False, date_format="%m/%d/%Y")
    Path("us.csv").write_text(Path("us.csv").read_text() + "End of export\n")
    fit = ("fit", "cohort.csv", "Surv_ic(L, R) ~ X + drug", *SAMPLING, "--variance", "sandwich")
    fit += ("--changes-only", "--history-origin", "start", "--history-unit", "days", "--history")
    assert "skip_lines= is --history-skip-lines" in run(*fit, "us.csv")[2]
    us = (*fit, "us.csv", "--history-skip-lines", str(len(history) + 2), "--date-order", "dmy")
    status, _, err = run(*us)
    assert status == 1 and "date_order= is --history-date-order" in err
    expected = run(*fit, "iso.csv")
    assert expected[0] == 0 and run(*us, "--history-date-order", "mdy") == expected


def test_a_history_in_one_of_several_sheets(with_history):
    history, fit, expected = with_history
    with pd.ExcelWriter("history.xlsx") as book:
        history.head().to_excel(book, sheet_name="sample", index=False)
        history.to_excel(book, sheet_name="drugs", index=False)
    status, _, err = fit("history.xlsx")
    assert status == 1 and "2 sheets" in err and "--history-table" in err
    assert fit("history.xlsx", "--history-table", "drugs") == expected


def test_help_from_a_real_process():
    text = subprocess.check_output([sys.executable, "-m", "icformula", "fit", "--help"], text=True)
    assert "--subcohort COL" in text and "example:" in text
