"""A serious note follows its result."""

import ast
import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import icformula as icf
from icformula.cli import main
from icformula.storage import migration

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
ROOT = Path(__file__).parents[2]
FORMULA = "Surv_ic(L, R) ~ X + Z"


@pytest.fixture(scope="module")
def table():
    """Only non-cases with a high Z were measured, which the design does not know."""
    whole = icf.simulate(1500, complete=True, seed=1)
    return whole.assign(X=whole.X.where((whole.R < 99) | (whole.Z > 0.5)))


@pytest.fixture(scope="module")
def wrong(table):
    with pytest.warns(icf.IcformulaWarning, match="weights are probably wrong"):
        return icf.Model(FORMULA, table, icf.TwoPhase()).fit(50, keep_data=True)


def test_a_note_keeps_its_attributes(wrong, tmp_path):
    wrong.to_netcdf(tmp_path / "fit.nc")
    for notes in (icf.open_fit(tmp_path / "fit.nc").notes, pickle.loads(pickle.dumps(wrong.notes))):
        assert notes == wrong.notes and isinstance(notes[0], icf.Note)
        assert (notes[0].code, notes[0].terms, notes[0].serious) == ("wrong_weights", (), True)


def test_it_is_a_footnote_of_the_table(wrong, fit):
    notes = icf.regression_table({"Sound": fit, "Doubtful": wrong}).notes
    assert notes[-1] == f"Doubtful: {wrong.notes[0]}"
    assert wrong.notes[0] not in icf.regression_table(wrong, notes=False).notes


def test_a_note_on_one_term_goes_only_where_that_term_does(cohort):
    coded = cohort.assign(Z=cohort.Z.mask(cohort.index % 50 == 0, 99))
    fit = icf.Model("Surv_ic(L, R) ~ Xstar + Z", coded).fit(variance="sandwich")
    for term, expected in [("Z", True), ("Xstar", False)]:
        assert (fit.notes[0] in icf.regression_table(fit, terms=term).notes) == expected
        for ax in (fit.plot_forest([term]), fit.plot_effects(term)):
            assert any(text.get_gid() == "notes" for text in ax.texts) == expected
    plt.close("all")


def test_it_is_under_every_plot(wrong):
    plots = [
        wrong.plot_forest(),
        wrong.plot_effects("X"),
        wrong.plot_curves({"X": 0, "Z": 0}),
        wrong.plot_standardized_risk("X", 0.5),
        wrong.plot_goodness_of_fit(),
        wrong.plot_draws(),
    ]
    for ax in plots:
        (text,) = (text for text in ax.texts if text.get_gid() == "notes")
        ax.figure.canvas.draw()
        assert "probably wrong" in " ".join(text.get_text().split())
        assert text.get_window_extent().y0 >= 0
        assert ax.get_window_extent().height > 0.5 * ax.figure.dpi
    plt.close("all")


def test_it_survives_pooling(table):
    tables = [table.assign(Z=table.Z.mask(table.index == 0, z)) for z in (-1, 0, 1)]
    fits = [icf.Model(FORMULA, t, icf.TwoPhase()).fit(variance="sandwich") for t in tables]
    with pytest.warns(icf.IcformulaWarning, match="weights are probably wrong"):
        pooled = icf.pool(fits)
    assert [note.code for note in pooled.notes].count("wrong_weights") == 1
    assert "probably wrong" in icf.regression_table(pooled).notes[-1]


def test_it_marks_the_markers_of_a_scan(table, cohort):
    result = icf.scan("Surv_ic(L, R) ~ marker + Z", table, icf.TwoPhase(), markers=["X"])
    assert result["in_doubt"].item() and "wrong_weights" in result.attrs["note_details"]
    coded = cohort.assign(coded=cohort.Xstar.mask(cohort.index % 50 == 0, 99))
    result = icf.scan("Surv_ic(L, R) ~ marker", coded, markers=["Xstar", "coded"])
    assert result["in_doubt"].values.tolist() == [False, True]
    assert result["note_codes"].values.tolist() == ["", "suspect_value"]


@pytest.mark.parametrize(
    "command", [["summary"], ["summary", "--csv"], ["table"], ["table", "--csv"]]
)
def test_it_reaches_the_command_line(wrong, tmp_path, capsys, command):
    wrong.to_netcdf(tmp_path / "fit.nc")
    assert main([command[0], str(tmp_path / "fit.nc"), *command[1:]]) == 0
    assert "probably wrong" in " ".join("".join(capsys.readouterr()).split())


def test_the_manual_lists_every_code():
    calls = (
        node
        for path in (ROOT / "icformula").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Note" and node.args[1:]
    )
    codes = {call.args[1].value for call in calls if isinstance(call.args[1], ast.Constant)}
    page = (ROOT / "docs/reference/choices.md").read_text().partition("## Codes of notes")[2]
    assert codes == set(
        re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE)))
    )
    assert codes >= migration._SERIOUS_NOTES.keys() | migration._OTHER_NOTES.keys()
