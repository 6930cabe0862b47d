"""A save that fails leaves the earlier file whole, whatever was being saved."""

import gc
import os
from contextlib import contextmanager

import pytest
import xarray as xr

import icformula as icf
from icformula.storage.netcdf import LockedDataset
from tests.helpers import DESIGN

RESULTS = {
    "fit": lambda fit, _: fit,
    "scan": lambda _, data: icf.scan("Surv_ic(L, R) ~ marker + Z", data, DESIGN, markers=["X"]),
    "a variable of a scan": lambda *given: RESULTS["scan"](*given)[["estimate"]],
    "study": lambda *_: icf.study({"n": 300, "q_s": 0.4}, 2),
    "part of a study": lambda *_: icf.study({"n": 300, "q_s": 0.4}, 2).sel(term="X"),
    "curves": lambda _, data: icf.turnbull("Surv_ic(L, R) ~ half", data),
}


@contextmanager
def full_disk():
    """No file can grow beyond 100 bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def assert_saves_safely(save, path):
    save(path)
    earlier = path.read_bytes()
    with pytest.raises(icf.FileError, match="earlier file is unchanged"), full_disk():
        save(path)
    assert path.read_bytes() == earlier and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", RESULTS)
def test_netcdf_files(fit, cohort, tmp_path, name):
    assert_saves_safely(RESULTS[name](fit, cohort).to_netcdf, tmp_path / "result.nc")


@pytest.mark.parametrize("suffix", ["md", "tex", "html", "csv", "docx"])
def test_tables(fit, tmp_path, suffix):
    if suffix == "docx":
        pytest.importorskip("docx")
    assert_saves_safely(icf.regression_table(fit).save, tmp_path / f"table.{suffix}")


def test_a_failed_word_file_leaves_no_archive_to_complain(fit, tmp_path, monkeypatch):
    pytest.importorskip("docx")
    table, complaints = icf.regression_table(fit), []
    monkeypatch.setattr("sys.unraisablehook", complaints.append)
    with full_disk():
        with pytest.raises(icf.FileError):
            table.save(tmp_path / "table.docx")
        gc.collect()
    assert not complaints


def test_predictions_stay_plain_datasets(fit, tmp_path):
    """xarray's assertions compare types, so a subclass with a safer save would fail them."""
    predicted = fit.predict({"X": 0, "Z": 0}, [0.5])
    predicted.to_netcdf(tmp_path / "risks.nc")
    xr.testing.assert_identical(predicted, xr.load_dataset(tmp_path / "risks.nc"))


def test_the_options_of_xarray_still_work(fit, tmp_path):
    result, path = (
        LockedDataset(fit.predict({"X": 0, "Z": 0}, [0.5]).data_vars),
        tmp_path / "result.nc",
    )
    result.to_netcdf(path=path, group="first")
    result.to_netcdf(path, "a", group="second")
    with pytest.raises(TypeError):
        result.assign_attrs(unsavable={}).to_netcdf(path, mode="a", group="third")
    for group in ("first", "second"):
        assert xr.load_dataset(path, group=group).equals(result)


def test_a_read_only_file_is_kept(fit, tmp_path, monkeypatch):
    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any real file
    with pytest.raises(icf.FileError, match="read-only"):
        fit.to_netcdf(tmp_path / "fit.nc")
