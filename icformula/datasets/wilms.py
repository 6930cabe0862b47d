"""The National Wilms Tumor Study cohort."""

from __future__ import annotations

from importlib import resources

import numpy as np
import pandas as pd

_DAYS_PER_YEAR = 365.25
_VISIT_YEARS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 7, 10, 15])


def load_wilms(*, visits: bool = False, complete: bool = False) -> pd.DataFrame:
    """Load the Wilms tumour cohort: 4,028 children, with a subcohort of 668.

    The data are from the third and fourth National Wilms Tumor Studies (Breslow and Chatterjee
    1999), by way of ``nwtco`` in R's survival package, under the LGPL, version 2 or later.

    Parameters
    ----------
    visits : bool
        The real relapse times are exact. True groups them between scheduled visits at 3, 6, 9, 12
        and 18 months and 2, 3, 4, 5, 7, 10 and 15 years. **The grouping is ours, not the
        study's.** Children without a relapse are censored at their last visit within follow-up.
    complete : bool
        The central laboratory in fact read every tumour. By default its reading is kept only for
        the subcohort and the relapses, as in a case-cohort study. True keeps it for everyone.

    Returns
    -------
    pandas.DataFrame
        A row per child: ``id``; ``L`` and ``R``, the years from diagnosis between which the
        relapse lies (equal if exact; ``R`` is inf without one); ``relapsed``; ``histology`` from
        the central laboratory, which is expensive, and ``local_histology``, its auxiliary;
        ``stage``; ``age`` in years; ``trial``; and ``subcohort``.

    Examples
    --------
    >>> import icformula as icf
    >>> wilms = icf.datasets.load_wilms()
    >>> len(wilms), int(wilms["histology"].notna().sum())
    (4028, 1154)
    """
    with (resources.files("icformula.datasets") / "wilms.csv").open() as file:
        raw = pd.read_csv(file)
    relapsed, years = raw["rel"].to_numpy() == 1, raw["edrel"].to_numpy() / _DAYS_PER_YEAR
    left, right = years, np.where(relapsed, years, np.inf)
    if visits:
        edges = np.concatenate([[0], _VISIT_YEARS, [np.inf]])
        following = np.searchsorted(edges, years)
        left, right = edges[following - 1], np.where(relapsed, edges[following], np.inf)

    histologies = ["favourable", "unfavourable"]
    measured = complete | relapsed | raw["in.subcohort"]
    central = np.where(measured, raw["histol"] - 1, -1)
    columns = {
        "id": raw["seqno"],
        "L": left,
        "R": right,
        "relapsed": relapsed,
        "histology": pd.Categorical.from_codes(central, histologies),
        "local_histology": pd.Categorical.from_codes(raw["instit"] - 1, histologies),
        "stage": pd.Categorical.from_codes(raw["stage"] - 1, ["I", "II", "III", "IV"]),
        "age": raw["age"] / 12,
        "trial": raw["study"],
        "subcohort": raw["in.subcohort"],
    }
    return pd.DataFrame(columns)
