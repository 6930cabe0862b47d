"""Markers that are fitted in blocks get what they would get one by one."""

import importlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icformula as icf
from icformula.scans import batches, block_estimates, score_test
from tests.validation import scanning

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")

FORMULA = "Surv_ic(L, R) ~ Z + marker + skewed | aux(Xstar)"
CASES = {
    "known fraction": (scanning.known, FORMULA, {}),
    "estimated fractions": (scanning.estimated, FORMULA, {"weights": "1 + site"}),
    "no corrections": (scanning.known, FORMULA, {"small_sample": False}),
    "strata": (scanning.stratified, FORMULA.replace("+ skewed", "+ strata(site)"), {}),
    "two working models": (scanning.case_control, f"{FORMULA} | aux(I(Xstar ** 2))", {}),
    "no other term": (scanning.known, "Surv_ic(L, R) ~ marker + offset(Z / 2)", {}),
    "odds": (scanning.proportional_odds, FORMULA, {"family": "po"}),
    "entry": (scanning.delayed_entry, FORMULA.replace("R)", "R, entry=E)"), {}),
    "exact times": (scanning.exact_with_strata, FORMULA, {"subset": "expensive > -1"}),
    "no design": (scanning.no_design, FORMULA.split("|")[0], {"baseline": icf.Bernstein(3)}),
}


def panel(setting):
    rng = np.random.default_rng(1)
    table, design, _ = setting(rng, 0.4)
    noise = rng.standard_normal((6, len(table)))
    table = table.assign(site=table.index % 2, skewed=np.exp((table.W + noise[0]) / 5))
    table["expensive"] = pd.Series(noise[5], table.index).where(table.sampled)
    markers = pd.DataFrame(
        {
            "normal": table.X,
            "noise": 1e6 + 1e3 * noise[1],
            "log-normal": np.exp(table.X / 3),
            "gaps": np.exp(table.X / 3).mask(noise[2] + np.isfinite(table.R) > 1.2),
            "allele": np.digitize(noise[3], [0.5, 1.5]),
            "rare": 1.0 * (noise[4] > 2.2),
        }
    ).where(table.sampled, axis=0)
    return table.join(markers), design, list(markers)


@pytest.mark.parametrize("case", CASES)
def test_blocks_equal_single_fits(case, monkeypatch):
    (setting, formula, options), singly = CASES[case], []
    table, design, names = panel(setting)
    fit_each = batches._fit_each
    monkeypatch.setattr(
        batches, "_fit_each", lambda *given: (singly.extend(given[1]), fit_each(*given))
    )
    in_blocks = icf.scan(formula, table, design, markers=names, **options)
    assert len(singly) <= 3

    monkeypatch.setattr(block_estimates.BlockEstimator, "if_possible", lambda *_: None)
    expected = icf.scan(formula, table, design, markers=names, **options)
    xr.testing.assert_allclose(in_blocks, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_markers_that_are_passed_over_needed_no_widening(unit, monkeypatch):
    rng = np.random.default_rng(2)
    table, design, _ = scanning.known(rng, 0.4)
    noise = rng.standard_normal((len(table), 30))
    markers = pd.DataFrame(noise + np.outer(table.X + table.Z, rng.random(30)))
    markers = unit * np.exp(markers * np.linspace(0.01, 0.4, 30)).mask(
        rng.random(noise.shape) < 0.1
    )
    markers = markers.where(table.sampled, axis=0).add_prefix("m")
    table = table.join(markers).assign(skewed=table.W / unit)
    estimator, verdicts = block_estimates.BlockEstimator, []
    may_be_widened = estimator._may_be_widened

    def scan(judge):
        monkeypatch.setattr(estimator, "_may_be_widened", judge)
        return icf.scan(FORMULA, table, design, markers=list(markers))["se"]

    found = scan(lambda *given: verdicts.append(may_be_widened(*given)) or verdicts[-1])
    assert 5 <= np.concatenate(verdicts).sum() <= 25
    xr.testing.assert_allclose(found, scan(lambda *_: True), rtol=1e-10, atol=0)
    assert not found.equals(scan(lambda *_: False))


def test_the_sizes_of_blocks_and_batches_change_nothing(monkeypatch):
    table, design, names = panel(scanning.known)
    expected = icf.scan(FORMULA, table, design, markers=names)
    monkeypatch.setattr(importlib.import_module("icformula.scans.scan"), "_QUICK_MARKERS", 4)
    monkeypatch.setattr(block_estimates, "_CELLS", 1)
    monkeypatch.setattr(score_test, "_CELLS", 1)
    monkeypatch.setattr(score_test, "_FEWEST_MARKERS", 1)
    found = icf.scan(FORMULA, table, design, markers=names[::-1]).sel(marker=names)
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=0)
