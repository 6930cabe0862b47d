import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf

MARKED = icf.CaseCohort(subcohort="sub")


@pytest.fixture
def people():
    rng, n = np.random.default_rng(0), 6000
    y = rng.normal(size=n)
    time = rng.exponential(size=n) / (0.02 * np.exp(y))
    table = pd.DataFrame({"id": range(n), "full": y, "t": time.clip(max=5), "event": time < 5})
    table = table.assign(sub=rng.random(n) < 0.3, u=rng.random(n), Z=rng.normal(size=n))
    return table.assign(X=(y + table.Z).where(table["sub"] | table.event))


def means(table):
    return table.data.dropna(subset="mean")["mean"].to_numpy()


def split(people):
    """Those who are followed for long enough get a graft at time u."""
    later = people.t > people.u
    before = people.assign(start=0.0, t=np.minimum(people.t, people.u), graft=0)
    after = people.assign(start=people.u, graft=1, X=people.X + 5)[later]
    return pd.concat([after, before.assign(event=people.event & ~later)], ignore_index=True)


def test_split_rows_are_described_at_entry(people):
    model = icf.Model("Surv(start, t, event) ~ X + graft + cluster(id)", split(people), MARKED)
    table = icf.cohort_table(model, ["X", "graft"])
    plain = icf.cohort_table(
        icf.Model("Surv(t, event) ~ X", people.assign(graft=0), MARKED), ["X", "graft"]
    )
    assert table.to_frame().equals(plain.to_frame())
    assert table.notes[-1] == "Values at entry are shown for X; graft."


def test_split_rows_that_name_no_subject_are_refused(people):
    model = icf.Model("Surv(start, t, event) ~ graft", split(people))
    with pytest.raises(icf.DataError, match=r"seems to be split.*id="):
        icf.cohort_table(model)
    advised = icf.Model("Surv(start, t, event) ~ graft", split(people), id="id")
    assert icf.cohort_table(advised).data["count"].iloc[0] == len(people)


def test_rows_that_run_side_by_side_share_their_subject(people):
    eyes = pd.concat([people.assign(eye=side) for side in "lr"], ignore_index=True)
    table = icf.cohort_table(icf.Model("Surv(t, event) ~ Z + cluster(id)", eyes), ["eye", "Z"])
    assert table.to_frame().iloc[1, 0] == "3,000 (50.0)"
    assert len(table.notes) == 1 and "several values at entry of eye" in table.notes[0]


@pytest.mark.parametrize("design", [MARKED, None])
@pytest.mark.parametrize("of_cases", [1, 0.7])
def test_a_column_that_cases_have_more_often(people, design, of_cases):
    due = people["sub"] | people.event if design else people.u >= 0
    people["Y"] = people.full.where(due & (people.u < np.where(people.event, of_cases, 0.25)))
    model = icf.Model(f"Surv(t, event) ~ {'X' if design else 'Z'}", people, design)
    table = icf.cohort_table(model, "Y")
    by_status = people.Y.groupby(people.event).mean()
    weights = model.weights.groupby(people.event).sum()
    assert means(table)[0] == pytest.approx(np.average(by_status, weights=weights))
    middle = people.full[people["sub"] if design else ~people.event]
    assert_allclose(means(table)[:2], [people.full.mean(), middle.mean()], atol=0.1)
    assert "\u2021" in table.to_frame().index[0] and "weighted to stand" in table.notes[-1]

    as_seen = icf.cohort_table(model, "Y", reweight={"Y": False})
    known = people.Y.notna()
    assert means(as_seen)[0] == pytest.approx(
        np.average(people.Y[known], weights=model.weights[known])
    )
    assert "only those who have it" in as_seen.notes[-1]


def test_a_subgroups_assay_is_not_called_the_cohorts(people):
    people["Y"], people["grade"] = people.Z.where(people.full > -0.5), people.Z.where(people.event)
    model = icf.Model("Surv(t, event) ~ Z", people)
    for name in ("Y", "grade"):
        table = icf.cohort_table(model, name)
        assert means(table)[0] == pytest.approx(people[name].mean())
        assert "not the whole cohort" in table.notes[0]
    assert "weighted" in icf.cohort_table(model, "Y", reweight={"Y": True}).notes[0]
    with pytest.raises(icf.DataError, match="No non-case has a value of 'grade'"):
        icf.cohort_table(model, "grade", reweight={"grade": True})
    with pytest.raises(icf.ArgumentError, match="reweight is a dict"):
        icf.cohort_table(model, "Y", reweight=["Y"])


def test_gaps_by_chance_get_no_footnote(people):
    people["Y"] = people.full.where(people.u < 0.6)
    assert icf.cohort_table(icf.Model("Surv(t, event) ~ X", people, MARKED), "Y").notes == []
