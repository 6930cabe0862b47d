"""Tables that mean something else than a plan might assume."""

import numpy as np
import pytest

import icformula as icf

FORMULA, RATIO = "Surv_ic(L, R) ~ X + Z", {"X": 1.3}


@pytest.fixture(scope="module")
def whole():
    return icf.simulate(1500, p_c=0.1, complete=True, seed=2)[["L", "R", "X", "Z", "Xstar"]]


def test_a_pilot_in_part_of_the_cohort_does_not_exclude_the_rest(whole):
    in_pilot = whole.index < 700
    sampled = in_pilot & (whole.index % 3 == 0)
    pilot = whole.assign(probability=in_pilot / 3, sampled=sampled, X=whole.X.where(sampled))
    with pytest.raises(icf.DesignError, match=r"is 0 in 800 of.*mark its subjects in include="):
        icf.allocate(FORMULA, pilot, 500, ratio=RATIO)
    afresh = pilot.drop(columns=["sampled", "probability", "X"])
    chances = icf.allocate(FORMULA, afresh, 500, ratio=RATIO, include=sampled).probability
    assert chances[sampled].eq(1).all() and chances.gt(0).all()


def test_a_code_among_the_first_assays_is_noted(whole):
    drawn = icf.allocate(FORMULA, whole.drop(columns="X"), 400, ratio=RATIO).draw(1)
    drawn["X"] = whole.X.where(drawn.sampled)
    drawn.loc[drawn.index[drawn.sampled][:3], "X"] = 999
    with pytest.warns(icf.IcformulaWarning, match="'X' is 999"):
        icf.allocate(FORMULA, drawn, 600, ratio=RATIO)


def test_a_draw_replaces_no_column_of_the_users(whole):
    allocation = icf.allocate(
        FORMULA, whole.drop(columns="X").assign(probability=0.5), 400, ratio=RATIO
    )
    with pytest.raises(icf.DataError, match="'probability' of its own"):
        allocation.draw(1)


def test_a_binary_plan_names_its_levels(whole):
    table = whole.drop(columns="X").assign(local=np.where(whole.Xstar > 1, "high", "low"))
    allocation = icf.allocate(f"{FORMULA} | aux(X=local)", table, 400, ratio=RATIO, correlation=0.6)
    assert "of 'low', which the ratio compares with 'high'" in " ".join(repr(allocation).split())


def test_a_dot_takes_the_entry_and_skips_what_tells_the_wave_or_the_outcome():
    table = icf.simulate(1500, seed=2).assign(entry=lambda d: d.L.clip(upper=0.01) * (d.index % 2))
    table = table.assign(wave=1 * table.sampled, fatal=(np.inf > table.R) & (table.index % 2 == 0))
    design = icf.CaseCohort(subcohort="subcohort", sampled="sampled")
    model = icf.Model("Surv_ic(L, R, entry=entry) ~ X + Z | aux(X ~ .)", table, design)
    assert "X ~ Z + Xstar + entry;" in repr(model)
