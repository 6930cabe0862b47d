import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import icformula as icf
from tests.helpers import quick


def test_wilms_is_nwtco(wilms, from_r):
    nwtco = from_r("nwtco")
    assert_allclose([wilms.L * 365.25, wilms.age * 12], [nwtco.edrel, nwtco.age])
    assert_array_equal(wilms.histology == "unfavourable", nwtco.histol == 2)
    assert_array_equal(wilms.local_histology == "unfavourable", nwtco.instit == 2)
    assert_array_equal(np.isfinite(wilms.R), nwtco.rel == 1)


def test_wilms_hides_histology_outside_the_sample():
    wilms = icf.datasets.load_wilms()
    assert_array_equal(wilms.histology.notna(), wilms.subcohort | wilms.relapsed)
    assert (len(wilms), wilms.subcohort.sum(), wilms.relapsed.sum()) == (4028, 668, 571)


def test_grouped_wilms_times_bracket_the_real_ones(wilms):
    grouped = icf.datasets.load_wilms(visits=True)
    assert np.all((grouped.L < wilms.L) & (wilms.R <= grouped.R))
    assert_array_equal(np.isfinite(grouped.R), wilms.relapsed)
    assert grouped.L.nunique() == 13


def test_synthetic_aric_has_the_papers_shape_and_effects():
    large = icf.datasets.load_synthetic_aric(100_000)
    assert 190 < np.isfinite(large.R).mean() * 2799 < 210 and "synthetic" in large.attrs["source"]
    fit = quick(large.attrs["formula"], large, icf.CaseCohort(0.1, subcohort="subcohort"))
    assert fit.coef.index.tolist() == list(large.attrs["coefficients"])
    assert np.all((fit.coef - list(large.attrs["coefficients"].values())).abs() < 3.5 * fit.se)


def test_its_visit_table_gives_its_intervals():
    visits = icf.datasets.load_synthetic_aric(visits=True)
    found = icf.intervals_from_visits(
        visits, "id", "visit_date", "diabetes", origin="enrolled", unit="years"
    )
    columns = ["L", "R", "hdl"]
    assert_allclose(found[columns], icf.datasets.load_synthetic_aric()[columns])
