"""The table, the plot and the command."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from tests.helpers import DESIGN

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")

FORMULA = "Surv_ic(L, R) ~ per_sd(marker) + Z | aux(Xstar)"
NAMES = ["m_$noise", "m_flat", "m_gaps", "m_protective", "m_true"]


@pytest.fixture(scope="module")
def panel():
    table = icf.simulate(800, beta=0.7, seed=11)
    non_cases = table.index[table.sampled & np.isinf(table.R)]
    noise = np.random.default_rng(0).standard_normal(800)
    markers = [
        noise,
        1.0,
        (table.X + 2 * noise)[30:],
        1.0 * table.index.isin(non_cases[:15]),
        table.X,
    ]
    return table.assign(**dict(zip(NAMES, markers, strict=True)))


@pytest.fixture(scope="module")
def result(panel):
    return icf.scan(FORMULA, panel, DESIGN, markers=NAMES)


def test_the_table_has_the_best_markers_in_order(result, tmp_path):
    table = icf.scan_table(result, {"m_true": "True"}, top=3)
    cells, best = table.to_frame()[""], result.sel(marker="m_true", estimator="update").squeeze()
    assert list(cells) == ["Missing", "HR (95% CI)", "p", "FDR", "Family-wise p"]
    assert cells.index[0] == "True" and table.data["p_value"].is_monotonic_increasing
    ends = (best[f"hazard_ratio{end}"].item() for end in ("", "_lower", "_upper"))
    assert cells.loc["True", "HR (95% CI)"] == "{:.2f} ({:.2f} to {:.2f})".format(*ends)
    assert cells.loc["True", "Family-wise p"] == f"{best['fwer'].item():.1e}"
    assert cells.loc["m_protective", "HR (95% CI)"] == "not estimated"
    assert "all 4 markers" in table.notes[1] and "'m_protective' are in doubt" in table.notes[-1]
    assert "in doubt" not in repr(icf.scan_table(result, notes=False))

    result.to_netcdf(tmp_path / "scan.nc")
    opened = xr.load_dataset(tmp_path / "scan.nc")
    assert icf.scan_table(opened, {"m_true": "True"}, top=3).to_latex() == table.to_latex()


def test_the_plot_draws_each_estimate_and_says_what_it_lacks(result):
    ax = icf.plot_scan(result, estimator="ipw")
    drawn = np.vstack([line.get_xydata() for line in ax.lines[1:]])
    own = result.sel(estimator="ipw").squeeze().dropna("marker", subset=["estimate"])
    assert_allclose(np.sort(drawn[:, 0]), np.sort(own["hazard_ratio"]))
    assert_allclose(np.sort(drawn[:, 1]), np.sort(-np.log10(own["p_value"])))
    texts = [text.get_text() for text in ax.texts]
    assert texts[0] == "m_true" and "but no estimate" in texts[-1]
    plt.close(ax.figure)


def test_p_values_alone_have_a_table_and_a_plot(panel):
    tests = icf.scan(FORMULA, panel, DESIGN, markers=["m_true", "m_$noise"], estimates=False)
    assert list(icf.scan_table(tests).to_frame()[""]) == ["p", "FDR", "Family-wise p"]
    ax = icf.plot_scan(tests)
    assert ax.get_xlabel().startswith("Expected")
    plt.close(ax.figure)


@pytest.mark.parametrize("show", [icf.scan_table, icf.plot_scan])
def test_bad_arguments(result, show):
    for wrong in (result.sel(estimator="ipw"), result["p_value"], result[["fwer"]]):
        with pytest.raises(icf.ArgumentError, match="Pass the whole result of scan"):
            show(wrong)
    with pytest.raises(icf.ArgumentError, match="per_sd"):
        show(result, term="marker")
    with pytest.raises(icf.ArgumentError, match="top"):
        show(result, top=-1)


def test_the_command(panel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = panel.assign(n=1 + panel.index % 2, w=1 + panel.index % 3)
    data.to_csv("panel.csv", index=False)
    command = ["scan", "panel.csv", FORMULA, "--q-s", "0.2", "--subcohort", "subcohort"]
    rows = ["--subset", "Z > -1", "--frequency", "n", "--cohort-weights", "w"]
    files = ["-o", "scan.nc", "--save-table", "best.md", "--plot", "volcano.png"]
    assert main([*command, "--markers", "m_*", *rows, *files]) == 0
    expected = icf.scan(
        FORMULA, data, DESIGN, markers=NAMES, subset="Z > -1", frequency="n", weights="w"
    )
    assert capsys.readouterr().out == f"{icf.scan_table(expected)}\n"
    assert_allclose(xr.load_dataset("scan.nc")["fwer"], expected["fwer"])
    assert "m\\_true" in (tmp_path / "best.md").read_text()
    assert plt.imread("volcano.png").shape[:2] == (840, 1200)

    assert main([*command, "--markers", "m_gaps:m_true", "X", "--no-estimates", "--csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert printed["marker"].unique().tolist() == [*NAMES[2:], "X"] and "se" not in printed
    for flags, words in [
        (["--markers", "protein*"], "matches no column"),
        (["--markers", "X", "--save-table", "panel.csv"], "would overwrite the data"),
        (["--markers", "X", "--plot", "volcano.doc"], "must end in one of"),
    ]:
        assert main([*command, *flags]) == 1 and words in capsys.readouterr().err


def test_the_antibodies_of_hvtn_505(shared):
    """R's coxph, with these weights and a robust variance, gives IgG_V2 -0.5382 (0.3573)."""
    trial, names = shared("hvtn505"), ["IgG_env", "IgG_V2", "IgG_V3"]
    formula = "Surv(HIVwk28preunblfu, HIVwk28preunbl) ~ marker + age + BMI + bhvrisk"
    design = icf.TwoPhase("casecontrol", weights="wt")
    result = icf.scan(formula, trial, design, markers=names, subset="trt == 1").squeeze()
    found = result.sel(marker="IgG_V2")
    assert abs(found["estimate"] + 0.5382) < 0.25 * 0.3573
    assert_allclose(found["se"], 0.3573, rtol=0.1)
    best = result.isel(marker=result["p_value"].argmin("marker"))
    assert best["p_value"] < best["fwer"] < 3 * best["p_value"]  # the antibodies are correlated


@pytest.mark.parametrize("order", [1, -1])
def test_a_text_marker_counts_as_a_test_and_is_named(panel, order):
    table = panel.assign(m_text=np.where(panel.X > 0, "pos", "neg"))
    names = ["m_text", "m_$noise", "m_true"][::order]
    with pytest.warns(icf.IcformulaWarning, match=r"'m_text'\) have no p-value for the usual term"):
        found = icf.scan("Surv_ic(L, R) ~ marker + Z", table, DESIGN, markers=names)
    text = icf.scan_table(found, term="marker[T.pos]").data.iloc[0]
    assert text["fdr"] == pytest.approx(3 * text["p_value"]) and text["p_value"] < 0.01
    usual = icf.scan_table(found)
    assert list(usual.to_frame().index) == ["m_true", "m_$noise"]
    assert any("Not shown: 'm_text'" in note for note in usual.notes)


def test_a_marker_with_no_information_does_not_stretch_the_volcano(panel):
    table = panel.assign(m_copy=panel.Z + 1e-3 * panel["m_$noise"])
    ax = icf.plot_scan(icf.scan(FORMULA, table, DESIGN, markers=["m_copy", "m_true", "m_$noise"]))
    assert 0.1 < ax.get_xlim()[0] < ax.get_xlim()[1] < 10
    assert any("not drawn" in text.get_text().replace("\n", " ") for text in ax.texts)
    plt.close(ax.figure)
