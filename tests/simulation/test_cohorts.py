import numpy as np
import pytest

import icformula as icf
from tests.helpers import quick


@pytest.mark.parametrize(("p_c", "rho", "q_c"), [(0.1, 0.95, 1.0), (0.3, 0.5, 0.5)])
def test_the_cohort_has_the_stated_rates(p_c, rho, q_c):
    data = icf.simulate(100_000, p_c=p_c, rho=rho, q_c=q_c, complete=True)
    case = np.isfinite(data.R)
    assert case.mean() == pytest.approx(p_c, abs=0.004)
    assert data.X.corr(data.Xstar) == pytest.approx(rho, abs=0.01)
    assert data.X.corr(data.Z) == pytest.approx(0.2, abs=0.01)
    assert data.subcohort.mean() == pytest.approx(0.2, abs=0.004)
    assert data.sampled[case & ~data.subcohort].mean() == pytest.approx(q_c, abs=0.01)
    assert not data.sampled[~case & ~data.subcohort].any()
    # The last of 12 visits, at most a third of a gap late, is kept 80% of the time.
    gap = data.L.max() / (12 + 1 / 3)
    assert np.mean(data.L[~case] > 11.5 * gap) == pytest.approx(0.8, abs=0.015)


def test_own_effects_baseline_and_visits_are_recovered():
    data = icf.simulate(
        20_000,
        beta=-0.5,
        gamma=0.2,
        cumulative_hazard=lambda t: 0.1 * t,
        visits=[1, 2, 4],
        p_c=None,
    )
    fit = quick(data.attrs["formula"], data, icf.CaseCohort(**data.attrs["design"]))
    assert np.all((fit.coef - [-0.5, 0.2]).abs() < 3 * fit.se)
    found = fit.predict({"X": 0, "Z": 0}, 4, "cumulative_hazard", level=0.999)
    assert found["lower"] < 0.4 < found["upper"]


def test_the_seed_fixes_the_cohort_whether_or_not_it_is_complete():
    masked, complete = icf.simulate(seed=4), icf.simulate(seed=4, complete=True)
    assert masked.equals(complete.assign(X=complete.X.where(complete.sampled)))
    assert not masked.equals(icf.simulate(seed=5))


@pytest.mark.parametrize(
    "arguments",
    [
        {"n": 0},
        {"q_s": 20},
        {"p_c": 1},
        {"rho": 2},
        {"visits": [2, 1]},
        {"attendance": 0},
        {"covariates": "Z"},
        {"p_c": 0.9, "visits": 1},
        {"cumulative_hazard": lambda t: np.exp(-t), "visits": [1, 2]},
    ],
)
def test_bad_settings(arguments):
    with pytest.raises(icf.ArgumentError, match=next(iter(arguments))):
        icf.simulate(**arguments)
