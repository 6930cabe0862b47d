"""A synthetic cohort in which people die between visits. It holds no real person's data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from icformula.errors import check_count
from icformula.limits import MAX_SEED, MAX_SIMULATED_SUBJECTS
from icformula.simulation.follow_up import Schedule, bracket, draw_sample
from icformula.utils.arrays import Floats

# Gompertz hazards: the rate at age 75, its growth in a year, and the effects of marker and male.
_HAZARDS = {
    "": (0.012, 0.11, 0.5, -0.2),
    "death: ": (0.022, 0.09, 0.4, 0.5),
    "death after event: ": (0.14, 0.04, 0.4, 0.4),
}
_SCHEDULE = Schedule(np.array([4.0, 8.0, 12.0]), attendance=0.85, jitter=0.4)
_YEARS_OF_REGISTRY = 13


def load_synthetic_dementia(
    n: int = 4000, *, q_s: float = 0.2, q_c: float = 1.0, complete: bool = False, seed: int = 0
) -> pd.DataFrame:
    """Generate a **synthetic** cohort in which dementia is seen at visits, and death in a registry.

    People enter between the ages of 65 and 80, and are examined every four years. An expensive
    marker raises the hazards of both dementia and death. Every number is our own choice.

    Parameters
    ----------
    n, q_s, q_c, complete, seed
        As in :func:`~icformula.simulate`, so that this can be a study's `generator`.

    Returns
    -------
    pandas.DataFrame
        The ages ``entry``, ``L``, ``R`` and ``exit``; ``died``; ``marker``, and ``screen``, a cheap
        test of it; ``male``, ``subcohort`` and ``sampled``. Its ``attrs`` are as in
        :func:`~icformula.simulate`.

    Examples
    --------
    >>> import icformula as icf
    >>> len(icf.datasets.load_synthetic_dementia())
    4000
    """
    check_count("n", n, 1, MAX_SIMULATED_SUBJECTS)
    check_count("seed", seed, 0, MAX_SEED)
    rng = np.random.default_rng(seed)
    entry, marker, male = rng.uniform(65, 80, n), rng.standard_normal(n), rng.integers(0, 2, n)

    def next_age(hazard: tuple[float, ...], start: Floats) -> Floats:
        rate, growth, by_marker, by_sex = hazard
        now = rate * np.exp(growth * (start - 75) + by_marker * marker + by_sex * male)
        return start + np.log1p(growth * rng.standard_exponential(n) / now) / growth

    of_onset, of_death, of_death_after = _HAZARDS.values()
    onset, death = next_age(of_onset, entry), next_age(of_death, entry)
    death = np.where(onset < death, next_age(of_death_after, onset), death)
    years, attended = _SCHEDULE.draw(rng, n)
    ages, exits = entry[:, None] + years, np.minimum(death, entry + _YEARS_OF_REGISTRY)
    left, right = bracket(ages, attended & (ages < exits[:, None]), ages >= onset[:, None])
    subcohort, sampled = draw_sample(rng, np.isfinite(right), q_s, q_c)
    columns = {"entry": entry, "L": np.maximum(left, entry), "R": right, "exit": exits}
    cohort = pd.DataFrame(columns).assign(
        died=(death == exits).astype(int),
        marker=np.where(complete | sampled, marker, np.nan),
        screen=marker + 0.6 * rng.standard_normal(n),
        male=male,
        subcohort=subcohort,
        sampled=sampled,
    )
    response = "Surv_ic(L, R, entry=entry, exit=exit, died=died)"
    cohort.attrs = {
        "source": "synthetic",
        "formula": f"{response} ~ marker + male | aux(marker=screen)",
        "design": {
            "q_s": float(q_s),
            "q_c": float(q_c),
            "sampled": "sampled",
            "expensive": "marker",
        },
        "coefficients": {
            prefix + name: value
            for prefix, hazard in _HAZARDS.items()
            for name, value in zip(["marker", "male"], hazard[2:], strict=True)
        },
    }
    return cohort
