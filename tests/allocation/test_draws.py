"""Drawing the sample, the plates, later waves, lacking specimens, and the command line."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import icformula as icf
from icformula.allocation.drawing import draw_exactly
from icformula.cli import main
from tests.allocation.planning import assayed, plan, whole
from tests.helpers import FORMULA, quick


@pytest.fixture(scope="module")
def table():
    return whole()


@pytest.fixture(scope="module")
def allocation(table):
    return plan(table, id="id")


def test_each_subject_is_drawn_with_their_own_chance():
    chances, rng = np.array([0, 1, 0.99, 0.9, 0.5, 0.3, 0.2, 0.1, 0.01]), np.random.default_rng(0)
    draws = np.array([draw_exactly(chances, rng) for _ in range(20_000)])
    assert (draws.sum(axis=1) == 4).all()
    for count, chance in zip(draws.sum(axis=0), chances, strict=True):
        assert stats.binomtest(count, len(draws), chance).pvalue > 1e-3


def test_draws_have_the_stated_size_and_probabilities():
    allocation = plan(whole(300), 100)
    draws = np.array([allocation.draw(seed)["sampled"] for seed in range(400)])
    chances = allocation.probability.to_numpy()
    by_chance = chances < 1
    assert (draws.sum(axis=1) == 100).all() and draws[:, ~by_chance].all()
    p, found = chances[by_chance], draws[:, by_chance].mean(axis=0)
    assert stats.chi2.sf(np.sum(400 * (found - p) ** 2 / (p * (1 - p))), len(p)) > 1e-3


def test_the_order_of_the_rows_does_not_matter(allocation, table):
    shuffled = table.sample(frac=1, random_state=0)
    expected = allocation.draw(5, plate_size=90)
    by_id = plan(shuffled.set_axis([0] * len(table)), id="id").draw(5, plate_size=90)
    pd.testing.assert_frame_equal(by_id.set_axis(shuffled.index).sort_index(), expected)
    pd.testing.assert_frame_equal(plan(shuffled).draw(5).sort_index(), plan(table).draw(5))
    assert (allocation.draw(6)["sampled"] != expected["sampled"]).any()


def test_plates_are_balanced_and_the_list_is_blind(allocation, tmp_path):
    drawn = allocation.draw(1, plate_size=88, laboratory=tmp_path / "list.csv")
    assert drawn["sampled"].equals(allocation.draw(1)["sampled"])
    assert drawn["plate"].notna().equals(drawn["sampled"])
    sample = drawn[drawn["sampled"]]
    counts = pd.crosstab(sample.plate, sample.case)
    assert len(counts) == 6 and np.ptp(counts.values, axis=0).max() <= 1
    for _, positions in sample.groupby("plate")["position"]:
        assert sorted(positions) == list(range(1, len(positions) + 1)) and len(positions) <= 88
    assert abs(stats.pearsonr(sample.position.astype(float), sample.case)[0]) < 0.13
    listed, columns = pd.read_csv(tmp_path / "list.csv"), ["id", "plate", "position"]
    assert list(listed) == columns
    assert listed.values.tolist() == sample.sort_values(columns[1:])[columns].values.tolist()


def test_a_list_without_plates_is_shuffled(table, tmp_path):
    cases_first = table.sort_values("R").reset_index(drop=True)
    plan(cases_first).draw(1, laboratory=tmp_path / "list.csv")
    rows = pd.read_csv(tmp_path / "list.csv")["row"]
    assert len(rows) == 500 and abs(stats.spearmanr(rows, rows.index)[0]) < 0.13
    with pytest.raises(icf.DataError, match="id="):
        plan(table.set_axis([0] * len(table))).draw(1, laboratory=tmp_path / "list.csv")
    with pytest.raises(icf.DataError, match="'plate' of its own"):
        plan(table.assign(plate=3)).draw(1, plate_size=88)


def test_later_waves_add_to_the_first(table, tmp_path):
    first = assayed(plan(table, 300, effect={"X": -0.2}, id="id"), table, plate_size=100)
    allocation = icf.allocate(FORMULA, first.assign(X=50 + 10 * first.X), 600, id="id")
    assert "so 300 more" in repr(allocation) and "standard deviation 10" in repr(allocation)
    other_guess = icf.allocate(FORMULA, first, 600, effect={"X": 0.1}, correlation=0.1, id="id")
    np.testing.assert_allclose(other_guess.probability, allocation.probability, rtol=1e-5)
    assert (allocation.probability >= first.probability).all()

    with pytest.warns(icf.IcformulaWarning, match="drift between the waves"):
        second = assayed(allocation, table, plate_size=100, laboratory=tmp_path / "list.csv")
    assert second.wave.value_counts().to_dict() == {0: 1400, 1: 300, 2: 300}
    assert second.wave.eq(1).equals(first["sampled"])
    assert second.groupby("wave").plate.max().tolist()[1:] == [3, 6]
    assert set(pd.read_csv(tmp_path / "list.csv").id) == set(second.id[second.wave == 2])
    with pytest.raises(icf.DataError, match="'wave' of its own"):
        icf.allocate(FORMULA, first.assign(wave=1), 600).draw(1)
    third = icf.allocate(FORMULA, second, 601, id="id").draw(1)
    assert third.wave.value_counts().to_dict() == {0: 1399, 1: 300, 2: 300, 3: 1}


def test_the_final_probability_is_that_of_either_wave():
    table = whole(400)
    first = assayed(plan(table, 120), table)
    allocation, left = icf.allocate(FORMULA, first, 200), ~first["sampled"]
    second = np.mean([allocation.draw(seed)["sampled"] for seed in range(300)], axis=0)
    either = first.probability + (1 - first.probability) * second
    assert np.abs(either - allocation.probability)[left].max() < 4 * np.sqrt(0.25 / 300)


def test_what_is_not_a_first_wave(allocation, table):
    guesses, drawn = {"effect": {"X": 0.4}, "correlation": 0.7}, assayed(allocation, table)
    with pytest.raises(icf.ArgumentError, match="It counts all waves"):
        icf.allocate(FORMULA, drawn, 300)
    with pytest.raises(icf.DataError, match="'X' has no values"):
        icf.allocate(FORMULA, allocation.draw(1), 700, **guesses)
    with pytest.raises(icf.DesignError, match="each subject's chance in the first wave"):
        icf.allocate(FORMULA, drawn.assign(probability=drawn.probability.where(drawn.sampled)), 700)
    with pytest.raises(icf.DesignError, match="No wave can follow this one"):
        icf.allocate(FORMULA, drawn.assign(probability=drawn.probability / 3), 700)
    earlier = icf.simulate(q_s=0.1)
    with pytest.raises(icf.DataError, match="'X' is already measured in"):
        icf.allocate(FORMULA, earlier, 400, **guesses)
    known = earlier.assign(probability=np.where(np.isfinite(earlier.R), 1, 0.1))
    marked = earlier.rename(columns={"sampled": "measured"})
    for cured in (icf.allocate(FORMULA, known, 400), plan(marked, 400, include="measured")):
        drawn = cured.draw(1)["sampled"]
        assert drawn.sum() == 400 and drawn[earlier["sampled"]].all()


def test_those_with_a_specimen_stand_for_the_rest(table, tmp_path):
    has = np.random.default_rng(0).random(len(table)) < np.where(table.case, 0.6, 0.9)
    allocation = plan(table.assign(stored=has), 400, available="stored")
    drawn = assayed(allocation, table)
    model = icf.Model(FORMULA, drawn, allocation.design)
    share = pd.Series(has).groupby(table.case).transform("mean")
    expected = (1 / (share * drawn.probability)).where(drawn["sampled"], 0)
    np.testing.assert_allclose(model.weights, expected)
    fit = model.fit(draws=50)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    assert "update" in fit.summary() and "lacking at random" in opened.methods()
    pd.testing.assert_frame_equal(opened.influence(data=drawn), fit.influence(data=drawn))

    with pytest.raises(icf.DesignError, match="say so in available="):
        icf.allocate(FORMULA, drawn, 600)
    second = icf.allocate(FORMULA, drawn, 600, available="stored")
    assert (second.probability > 0).tolist() == has.tolist()
    assert "update" in quick(FORMULA, assayed(second, table), second.design).summary()


def test_lost_assays(allocation, table):
    drawn = assayed(allocation, table)
    drawn["usable"] = ~drawn["sampled"] | (drawn.index % 10 > 0)
    lost = drawn.assign(X=drawn.X.where(drawn.usable))
    with pytest.raises(icf.DesignError, match="mark the lost ones as false in a column"):
        icf.Model(FORMULA, lost, allocation.design)
    before = icf.Model(FORMULA, drawn, allocation.design).weights
    after = icf.Model(FORMULA, lost, replace(allocation.design, available="usable")).weights
    np.testing.assert_allclose(after.groupby(table.case).sum(), before.groupby(table.case).sum())
    assert (after[~drawn.usable] == 0).all()
    assert icf.allocate(FORMULA, lost, 600, available="usable").draw(1)["sampled"].sum() == 600


def test_a_column_of_lost_assays_must_keep_the_unsampled(allocation, table):
    drawn, design = assayed(allocation, table), replace(allocation.design, available="usable")
    with pytest.raises(icf.DesignError, match="must stay true for those who had a specimen"):
        icf.Model(FORMULA, drawn.assign(usable=drawn.X.notna()), design)
    cured = icf.Model(FORMULA, drawn.assign(usable=drawn.X.notna() | ~drawn["sampled"]), design)
    assert cured.weights.equals(icf.Model(FORMULA, drawn, allocation.design).weights)


def test_table_1_says_that_the_sampled_non_cases_are_selected(allocation, table):
    drawn = assayed(allocation, table)
    assert "unequal chances" in str(icf.cohort_table(icf.Model(FORMULA, drawn, allocation.design)))
    assert "unequal" not in str(icf.cohort_table(icf.Model(FORMULA, drawn, icf.TwoPhase())))


def test_drift_between_waves_is_foreseen_and_can_be_removed(allocation, table):
    first = allocation.draw(1, plate_size=88)
    second = icf.allocate(FORMULA, first.assign(X=table.X.where(first["sampled"])), 800)
    with pytest.warns(icf.IcformulaWarning, match="Any drift between the waves"):
        both = second.draw(2, plate_size=88)
    found = []
    for drift in (0, 1):
        both["X"] = (table.X + drift * both.wave).where(both["sampled"])
        formula = FORMULA.replace("~ X", "~ batch_adjusted(X, plate)")
        found.append(quick(formula, both, second.design).coef)
    np.testing.assert_allclose(*found, atol=1e-6)


def test_the_command_line(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = table.assign(stored=table.index % 9 > 0)
    table.drop(columns="X").to_csv("cohort.csv", index=False)
    start = ["allocate", "cohort.csv", FORMULA, "--size", "500", "--correlation", "0.7"]
    call = [*start, "--effect", "X=0.4", "--id", "id", "--available", "stored"]
    draw = ["--seed", "3", "--plate-size", "88", "--laboratory", "list.csv"]
    assert main([*call, *draw, "-o", "drawn.csv"]) == 0
    flags = capsys.readouterr().out.rpartition("fit it with: ")[2].split()
    drawn = pd.read_csv("drawn.csv")
    assert drawn["sampled"].equals(plan(table, id="id", available="stored").draw(3)["sampled"])
    assert set(pd.read_csv("list.csv").id) == set(drawn.id[drawn["sampled"]])

    drawn.assign(X=table.X.where(drawn["sampled"])).to_csv("assayed.csv", index=False)
    assert main(["fit", "assayed.csv", FORMULA, *flags, "--variance", "sandwich", "--csv"]) == 0
    assert "update_se" in capsys.readouterr().out
    second = ["allocate", "assayed.csv", FORMULA, "--size", "600", "--available", "stored"]
    assert main([*second, "--seed", "3", "--plate-size", "50", "-o", "both.csv", "--csv"]) == 0
    assert capsys.readouterr().out.startswith("term,design,assays,cases,se,power")
    assert pd.read_csv("both.csv").groupby("wave").plate.max().tolist()[1:] == [6, 8]
    for wrong, message in [
        ([*call, *draw], "needs -o"),
        ([*call, "-o", "drawn.csv"], "needs a --seed"),
        ([*call, *draw, "-o", "cohort.csv"], "would overwrite the data"),
        ([*call, *draw, "-o", "a.csv", "--laboratory", "a.csv"], "overwrite the file of -o"),
        ([*start, "--ratio", "1.5"], "--ratio NAME=NUMBER"),
    ]:
        assert main(wrong) == 1 and message in capsys.readouterr().err
