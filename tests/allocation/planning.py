"""A cohort whose X is known to the tests, but hidden from the allocation."""

import numpy as np

import icformula as icf
from tests.helpers import FORMULA

GUESSES = {"effect": {"X": 0.4}, "correlation": 0.7}


def whole(n=2000, seed=1):
    table = icf.simulate(n, p_c=0.1, beta=0.4, rho=0.7, complete=True, seed=seed)
    table = table.drop(columns=["subcohort", "sampled"])
    return table.assign(id=[f"P{k}" for k in range(n)], case=np.isfinite(table.R))


def plan(table, size=500, formula=FORMULA, **more):
    hidden = table.drop(columns="X", errors="ignore")
    return icf.allocate(formula, hidden, size, **{**GUESSES, "context": {}, **more})


def assayed(allocation, table, seed=1, name="X", **more):
    drawn = allocation.draw(seed, **more)
    return drawn.assign(**{name: table[name].where(drawn["sampled"].to_numpy())})
