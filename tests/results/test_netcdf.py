import json
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import DESIGN, FORMULA, quick

RICH = (
    "Surv_ic(L, R) ~ bs(X, df=4) + scale(Z) * g + poly(Xstar, 2) + C(band, contr.sum) "
    "+ np.log(size + shift) + ns(`odd name`, df=2) + strata(half) + offset(0.1 * center(size))"
)


@pytest.fixture
def saved(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.fixture
def rich(cohort):
    rng = np.random.default_rng(0)
    more = {"band": rng.integers(1, 4, 800), "size": rng.random(800), "odd name": rng.random(800)}
    return cohort.assign(**more, g=cohort.g.replace({"c": "é/ü", "d": "a"}))


def reopen(fit, tmp_path, **more):
    fit.to_netcdf(tmp_path / "again.nc")
    return icf.open_fit(tmp_path / "again.nc", **more)


def test_everything_round_trips(fit, saved):
    opened = icf.open_fit(saved)
    assert opened.datatree.identical(fit.datatree) and repr(opened) == repr(fit)
    attrs = opened.datatree.attrs
    assert (attrs["format_version"], attrs["seed"], attrs["formula"]) == (3, 0, FORMULA)
    assert (
        attrs["icformula_version"] == icf.__version__ and json.loads(attrs["design"])["q_s"] == 0.2
    )
    opened.to_netcdf(saved)
    assert icf.open_fit(saved).datatree.identical(fit.datatree)


def test_a_fit_without_covariates_round_trips(cohort, tmp_path):
    fit = icf.Model("Surv_ic(L, R) ~ 1", cohort).fit(50)
    opened = reopen(fit, tmp_path)
    assert repr(opened) == repr(fit) and opened.predict(None, 0.5).identical(fit.predict(None, 0.5))


def test_a_file_of_format_version_1_opens_whole():
    opened = icf.open_fit(Path(__file__).with_name("format-1.nc"))
    recorded = json.loads(Path(__file__).with_name("format-1.json").read_text())
    assert_allclose(opened.summary(), recorded["summary"])
    row = {"histology": "unfavourable", "stage": "III", "age": 4, "trial": 3}
    assert_allclose(opened.predict(row, [1, 5]).to_dataarray(), recorded["predict"])
    assert_allclose(
        opened.standardized_risk("stage", 3).to_dataarray(), recorded["standardized"], 1e-6
    )
    assert_allclose(opened.test_proportionality(), recorded["proportionality"])
    assert opened.draws.sizes["draw"] == 100


def test_files_of_format_version_2_open_whole():
    """One has a history, periods, weights, a subset and its data. One pools latent() fits."""
    recorded = json.loads(Path(__file__).with_name("format-2.json").read_text())
    opened, pooled = (
        icf.open_fit(Path(__file__).with_name(f"format-2{s}.nc")) for s in ("", "-pooled")
    )
    row = {"drug": 1, "X": 0.5, "Z": -1}
    for name, fit in [("single", opened), ("pooled", pooled)]:
        assert_allclose(fit.summary(), recorded[name]["summary"])
        assert_allclose(fit.predict(row, [4, 8]).to_dataarray(), recorded[name]["predict"])
        assert_allclose(fit.effects("X", [1]).to_dataarray(), recorded[name]["effects"])
    assert_allclose(opened.influence().iloc[:3], recorded["influence"], 1e-6)
    assert opened.draws.sizes["draw"] == 50


def test_a_version_2_file_of_several_outcomes_opens_whole():
    recorded = json.loads(Path(__file__).with_name("format-2.json").read_text())["deaths"]
    opened = icf.open_fit(Path(__file__).with_name("format-2-deaths.nc"))
    assert_allclose(opened.summary(), recorded["summary"])
    states = opened.predict({"X": 0.5, "Z": -1}, [4, 8], "states")
    assert_allclose(states.to_dataarray(), recorded["states"])


def test_a_version_1_fit_to_rounded_times_and_wild_values_still_finds_its_cohort(tmp_path):
    """That release took both as given, so the methods that refit the cohort must too."""
    opened = icf.open_fit(Path(__file__).with_name("format-1-rounded.nc"))
    recorded = json.loads(Path(__file__).with_name("format-1-rounded.json").read_text())
    for fit in (opened, reopen(opened, tmp_path)):
        assert_allclose(fit.summary(), recorded["summary"])
        assert_allclose(fit.influence().iloc[:3], recorded["influence"], 1e-6)


def test_a_reopened_fit_predicts_exactly_as_the_fresh_one(rich, tmp_path):
    fit = quick(RICH, rich, context={"shift": 0.5})
    opened, rows = reopen(fit, tmp_path), rich.dropna().head(5)
    assert opened.predict(rows, [0.3, 0.9]).identical(fit.predict(rows, [0.3, 0.9]))
    assert_allclose(opened.predict(rows[2:3], 0.9)["upper"], fit.predict(rows, 0.9)["upper"][2:3])
    pd.testing.assert_frame_equal(opened.test(), fit.test())
    pd.testing.assert_frame_equal(opened.influence(data=rich), fit.influence(data=rich))


def test_a_file_holds_the_cohort_only_on_request(rich, saved, tmp_path):
    with xr.open_datatree(saved) as tree:
        assert max(size for node in tree.subtree for size in node.sizes.values()) == 200
    rich["g"] = pd.Categorical(rich.g, ["b", "a", "é/ü"])
    rich["unused"], rich.index = 1, [f"s{k}" for k in rich.index]
    fit = icf.Model(RICH, rich, DESIGN, context={"shift": 1}).fit(
        variance="sandwich", keep_data=True
    )
    opened = reopen(fit, tmp_path)
    pd.testing.assert_frame_equal(opened.influence(), fit.influence(data=rich))
    assert "unused" not in [v.attrs["name"] for v in opened.datatree["data"].data_vars.values()]


def test_the_users_functions_must_be_passed_in(cohort, tmp_path):
    context, row = {"scale": lambda values: values / 10}, {"X": 1, "Z": 1}
    fit = quick("Surv_ic(L, R) ~ scale(X) + Z", cohort, context=context)
    assert reopen(fit, tmp_path).coef.equals(fit.coef)
    with pytest.raises(icf.FormulaError, match=r"context=\{'scale': scale\}"):
        reopen(fit, tmp_path).predict(row, 0.5)
    assert reopen(fit, tmp_path, context=context).predict(row, 0.5).identical(fit.predict(row, 0.5))


@pytest.mark.parametrize(
    "code",
    [
        "I(open(PATH, 'w').write('x') + Z)",
        "I(__import__('pathlib').Path(PATH).touch())",
        "np.savetxt(PATH, Z)",
        "I(Z.to_csv(PATH))",
        "I([open(PATH, 'w') for z in Z])",
        "I((lambda: open(PATH, 'w'))())",
        "I(open(PATH, 'w').close()())",
        """scale(Z, "+str(open(PATH, 'w'))+")""",
    ],
)
@pytest.mark.parametrize("method", ["python", "literal"])
def test_code_in_a_file_is_never_run(saved, cohort, tmp_path, code, method):
    witness = tmp_path / "ran.npy"
    code = code.replace("PATH", repr(str(witness)))
    with netCDF4.Dataset(saved, "a") as file:
        encoding = json.loads(file.encoding)
        encoding["terms"][1] = encoding["offsets"] = [[code, method]]
        file.encoding, file.formula = json.dumps(encoding), f"Surv_ic(L, R) ~ X + Z | aux({code})"
    opened = icf.open_fit(saved)
    assert "Z" in repr(opened)
    for use in (
        lambda: opened.predict({"X": 0, "Z": 0}, 0.5),
        lambda: opened.influence(data=cohort),
    ):
        with pytest.raises(icf.FormulaError, match="code from a file is not run"):
            use()
    assert not witness.exists()


def test_a_failed_write_leaves_the_earlier_file_whole(fit, saved, monkeypatch):
    def disk_full(self, path, **_):
        Path(path).write_bytes(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", disk_full)
    with pytest.raises(icf.FileError, match=r"No space left.*earlier file is unchanged"):
        fit.to_netcdf(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
    with pytest.raises(icf.FileError, match="does not exist"):
        fit.to_netcdf(saved.parent / "nowhere" / "fit.nc")


def edit(**attrs):
    def change(path):
        with netCDF4.Dataset(path, "a") as file:
            file.setncatts(attrs)

    return change


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "truncated or damaged"),
        (lambda path: path.write_text("L,R\n1,2\n"), "not a NetCDF file"),
        (lambda path: path.write_text(""), "not a NetCDF file"),
        (lambda path: xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path), "not a fit saved by"),
        (edit(format_version=4), "format version 4, from a newer icformula.*upgrade"),
        (edit(encoding="{"), "incomplete: it lacks encoding"),
        (Path.unlink, "There is no file"),
    ],
)
def test_bad_files(saved, damage, message):
    damage(saved)
    with pytest.raises(icf.FileError, match=message):
        icf.open_fit(saved)


def test_plain_xarray_reads_it(fit, saved):
    with xr.open_dataset(saved, group="estimates") as estimates:
        assert estimates["se"].sel(estimator="update", term="Z") == fit.se["Z"]


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_it(saved):
    assert 'term = "X", "Z"' in subprocess.check_output(["ncdump", saved], text=True)


def test_rs_ncdf4_reads_it(fit, saved):
    probe = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", "library(ncdf4)"], check=False
    )
    if not probe or probe.returncode:
        pytest.skip("R with ncdf4 is not installed")
    script = f'cat(ncdf4::ncvar_get(ncdf4::nc_open("{saved}"), "estimates/estimate")[, 2])'
    printed = subprocess.check_output(["Rscript", "-e", script], text=True)
    assert_allclose([float(word) for word in printed.split()], fit.coef, rtol=1e-6)
