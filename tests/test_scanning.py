import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import DESIGN

SCAN = "Surv_ic(L, R) ~ scale(marker) * half + Z + strata(g == 'a') | aux(Xstar)"
MARKERS = ["X", "m1", "m2", "m3"]


@pytest.fixture
def panel(cohort):
    noise = np.random.default_rng(0).standard_normal((3, len(cohort)))
    return cohort.assign(
        m1=cohort.X + noise[0], m2=0 * cohort.X + noise[1], m3=0 * cohort.X + noise[2]
    )


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
@pytest.mark.parametrize("design", [DESIGN, icf.TwoPhase(strata="g"), None], ids=repr)
def test_each_marker_gets_what_model_gives(panel, design, variance):
    formula, data = (SCAN, panel) if design else (SCAN.split("|")[0], panel.dropna())
    options = {"variance": variance, "draws": 60, "seed": 2}
    result = icf.scan(formula, data, design, markers=MARKERS, **options)
    assert result["term"].values.tolist() == ["scale(marker)", "scale(marker):half"]
    for name in MARKERS:
        fit = icf.Model(formula.replace("marker", name), data, design).fit(**options)
        expected = fit.estimates.sel(term=[f"scale({name})", f"scale({name}):half"])
        for variable in ("estimate", "se"):
            assert_allclose(result[variable].sel(marker=name), expected[variable], rtol=1e-8)


def test_bad_markers_are_reported_and_left_out_of_the_fdr(panel, tmp_path):
    first = panel.index[panel.sampled][0]
    data = panel.assign(holes=panel.m1.mask(panel.index == first), flat=0 * panel.X, text="low")
    with pytest.warns(icf.IcformulaWarning, match="3 of 7 markers could not be fitted"):
        result = icf.scan(
            "Surv_ic(L, R) ~ marker + Z", data, DESIGN, markers=["holes", "flat", "text", *MARKERS]
        )
    assert result["failed"].values.tolist() == [True] * 3 + [False] * 4
    assert (
        f"'holes' is missing in 1 of {panel.sampled.sum()} rows ({first})"
        in result["note"][0].item()
    )
    assert "constant" in result["note"][1].item() and result["estimate"][:3].isnull().all()
    own = (
        result.isel(marker=slice(3, None)).sel(estimator="update", term="marker").sortby("p_value")
    )
    stepped = np.minimum.accumulate((own["p_value"].values * 4 / np.arange(1, 5))[::-1])[::-1]
    assert_allclose(own["fdr"], stepped)
    result.to_netcdf(tmp_path / "scan.nc")


def test_dropped_subjects_leave_every_marker(panel):
    data, formula = panel.assign(Z=panel.Z.mask(panel.index < 30)), "Surv_ic(L, R) ~ marker + Z"
    with pytest.warns(icf.IcformulaWarning, match="Dropped 30"):
        result = icf.scan(formula, data, DESIGN, markers=MARKERS, missing="drop")
    assert_allclose(result["se"], icf.scan(formula, panel[30:], DESIGN, markers=MARKERS)["se"])


@pytest.mark.parametrize(
    ("formula", "markers", "message"),
    [
        ("Surv_ic(L, R) ~ X + Z", MARKERS, "Write 'marker' where"),
        ("Surv_ic(L, R) ~ marker + Z", ["m1", "m1"], "more than once"),
        ("Surv_ic(L, R) ~ marker + Z", ["m11"], "Did you mean 'm1'"),
        ("Surv_ic(L, R) ~ marker + Z + I(2 * Z)", MARKERS, "collinear"),
        ("Surv_ic(L, R) ~ Z + offset(marker)", MARKERS, "not in strata"),
    ],
)
def test_bad_scans(panel, formula, markers, message):
    with pytest.raises(icf.IcformulaError, match=message):
        icf.scan(formula, panel, DESIGN, markers=markers)


def test_markers_coded_0_outside_an_unmarked_sample_are_refused(panel):
    with pytest.raises(icf.DataError, match="'X' is exactly 0 in"):
        icf.scan(
            "Surv_ic(L, R) ~ marker + Z", panel.fillna(0), icf.CaseCohort(0.2), markers=MARKERS
        )
