import _thread
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import icformula as icf
from icformula.inference import bootstrap, refits
from icformula.inference import multipliers as random
from tests.helpers import CUBIC, DESIGN, FORMULA, scipy_fit, support_of
from tests.validation import generators
from tests.validation.draws import MODELS, converged_draws, errors_of_draws


def test_multipliers_are_exponential_and_do_not_depend_on_the_block(monkeypatch):
    values = random.multipliers(5, 2001, range(50))
    assert values.min() > 0
    assert stats.kstest(values.ravel(), "expon").pvalue > 0.01
    assert np.abs(np.corrcoef(values.T) - np.eye(50)).max() < 0.1
    assert_array_equal(random.multipliers(5, 2001, range(17, 30)), values[:, 17:30])
    monkeypatch.setattr(random, "_TILE_CELLS", 5000)
    assert_array_equal(random.multipliers(5, 2001, range(17, 30)), values[:, 17:30])


def test_draws_are_the_maxima_that_scipy_finds(cohort):
    model = icf.Model(FORMULA, cohort, DESIGN, baseline=CUBIC)
    fit = model.fit(40, seed=3, gain="draws", small_sample=False)
    multipliers = random.multipliers(3, len(cohort), range(40)).astype(float)
    weights = cohort.sampled * np.where(np.isfinite(cohort.R), 1, 5)
    fits = [("ipw", ["X", "Z"], weights), ("working_sample", ["Z", "Xstar"], weights)]
    for name, columns, own in [*fits, ("working_cohort", ["Z", "Xstar"], 1 + 0 * weights)]:
        rows = cohort[own > 0]
        for draw in (0, 39):
            expected, _ = scipy_fit(
                *(rows.L.to_numpy(), rows.R.to_numpy(), rows[columns].to_numpy()),
                (own * multipliers[:, draw])[own > 0].to_numpy(),
                support_of(cohort.L, cohort.R),
            )
            assert_allclose(fit.draws[name][0, draw], expected, atol=1e-4)


@pytest.mark.parametrize("n", [800, 12_000], ids=["own Hessians", "shared Hessian"])
def test_every_draw_is_within_the_tolerance_of_a_tight_solve(n):
    model = icf.Model(FORMULA, icf.simulate(n), DESIGN)
    usual = model.fit(100, gain="draws", small_sample=False)
    with converged_draws():
        tight = model.fit(100, gain="draws", small_sample=False)
    for name in ("ipw", "working_sample", "working_cohort"):
        error = abs(usual.draws[name] - tight.draws[name]) / tight.draws[name].std("draw")
        assert error.max() < 1e-3


@pytest.mark.parametrize(
    "name",
    ["the paper's, n = 1,000", "the paper's, n = 4,000", "12 carriers in 10,000", "by period"],
)
def test_standard_errors_are_those_of_converged_draws(name):
    assert max(errors_of_draws(MODELS[name](0), seed=0, draws=300)) < 0.002


def test_the_seed_alone_fixes_the_result(cohort, monkeypatch):
    model = icf.Model(FORMULA, cohort, DESIGN)
    first = model.fit(600, seed=1)
    assert first.datatree.identical(model.fit(600, seed=1).datatree)
    assert first.datatree.identical(model.fit(600, seed=1, n_jobs=2).datatree)
    assert not first.se.equals(model.fit(600, seed=2).se)
    monkeypatch.setattr(bootstrap, "_BLOCK_WIDTHS", (7, 7))
    assert_allclose(model.fit(600, seed=1).draws["update"], first.draws["update"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("setting", generators.SETTINGS)
def test_bootstrap_and_sandwich_agree_in_every_setting(setting, tmp_path):
    model = generators.model(setting, 2500, seed=1)
    drawn, sandwich = model.fit(300), model.fit(variance="sandwich")
    assert_allclose(drawn.estimates["se"], sandwich.estimates["se"], rtol=0.08)
    assert_array_equal(drawn.coef, sandwich.coef)
    assert np.all((drawn.coef - [generators.BETA, generators.GAMMA]).abs() < 3.5 * drawn.se)
    drawn.to_netcdf(tmp_path / "fit.nc")
    assert icf.open_fit(tmp_path / "fit.nc").datatree.identical(drawn.datatree)


def fail_every(step, monkeypatch):
    solve = refits.Refit.solve

    def failing(self, weights):
        parameters = solve(self, weights)
        parameters[::step] = np.nan
        return parameters

    monkeypatch.setattr(refits.Refit, "solve", failing)


def test_failed_draws_are_counted_and_reported(cohort, monkeypatch):
    fail_every(20, monkeypatch)
    with pytest.warns(icf.IcformulaWarning, match="5 of 100 bootstrap draws did not converge"):
        fit = icf.Model(FORMULA, cohort, DESIGN).fit(100)
    assert fit.datatree.attrs["failed_draws"] == 5 and "5 of 100" in repr(fit)
    assert 20 not in fit.draws["draw"] and fit.draws.sizes["draw"] == 95


def test_too_many_failed_draws_are_an_error(cohort, monkeypatch):
    monkeypatch.setattr(refits, "_TOLERANCES", dict.fromkeys(refits._TOLERANCES, 0))
    monkeypatch.setattr(refits, "_DOUBLE_PASSES", 2)
    with pytest.raises(icf.ConvergenceError, match="50 of 50 bootstrap draws"):
        icf.Model(FORMULA, cohort, DESIGN).fit(50)


def test_draws_that_single_precision_leaves_are_finished_in_double(cohort, monkeypatch):
    model = icf.Model(FORMULA, cohort, DESIGN)
    usual = model.fit(100, gain="draws")
    monkeypatch.setattr(refits, "_SINGLE_PASSES", 1)
    assert_allclose(model.fit(100, gain="draws").draws["update"], usual.draws["update"], atol=1e-4)


@pytest.mark.skipif(
    threading.current_thread() is not threading.main_thread(), reason="needs signals"
)
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_draws_and_leaves_the_model_usable(cohort, monkeypatch, request, n_jobs):
    # A shell starts a background job with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    model, draw, blocks = icf.Model(FORMULA, cohort, DESIGN), random.multipliers, []
    before = model.fit(50)

    def interrupting(seed, n_subjects, draws):
        blocks.append(draws)
        if draws.start == 1024:
            _thread.interrupt_main()
        return draw(seed, n_subjects, draws)

    monkeypatch.setattr(random, "multipliers", interrupting)
    with pytest.raises(KeyboardInterrupt):
        model.fit(100_000, n_jobs=n_jobs)
    assert len(blocks) < 20
    assert model.fit(50).se.equals(before.se)


def test_progress_goes_to_stderr_and_only_on_request(cohort, capsys):
    model = icf.Model(FORMULA, cohort, DESIGN)
    model.fit(50)
    assert capsys.readouterr() == ("", "")
    model.fit(50, progress=True)
    out, err = capsys.readouterr()
    assert not out and "50/50" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 10**9}, "from 2 to 100,000"),
        ({"draws": 4}, "needs at least 6"),
        ({"seed": -1}, "seed must be"),
        ({"variance": "jackknife"}, "'bootstrap', 'sandwich'"),
        ({"gain": "paper"}, "'influence', 'draws'"),
        ({"gain": "draws", "variance": "sandwich"}, 'needs variance="bootstrap"'),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"small_sample": "no"}, "True or False"),
    ],
)
def test_bad_arguments(cohort, arguments, message):
    with pytest.raises(icf.ArgumentError, match=message):
        icf.Model(FORMULA, cohort, DESIGN).fit(**arguments)
