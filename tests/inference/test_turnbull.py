import numpy as np
from numpy.testing import assert_allclose

from icformula.engine.outcomes import Outcomes
from icformula.inference.turnbull import Turnbull


def curve(left, right, times, weights=None, entry=None):
    left, right = np.asarray(left, float), np.asarray(right, float)
    entry = 0 * left if entry is None else np.asarray(entry, float)
    weights = 1 + 0 * left if weights is None else np.asarray(weights, float)
    return Turnbull.fit(Outcomes.as_given(left, right, entry), weights).survival(np.array(times))


def test_weighted_kaplan_meier_with_late_entry_worked_by_hand():
    # At time 1: 1 of 4 at risk fails. At time 3: 1 of 3, two of whom entered at 1.5.
    found = curve([1, 2, 3, 4], [1, np.inf, 3, np.inf], [0.5, 1, 3], [1, 2, 1, 2], [0, 0, 0, 1.5])
    assert_allclose(found, [1, 3 / 4, 3 / 4 * 2 / 3], atol=1e-6)


def test_current_status_pools_adjacent_violators():
    # Positive: 1 of 2 at time 1, 0 of 2 at time 2, 1 of 1 at time 3.
    found = curve([0, 1, 2, 2, 0], [1, np.inf, np.inf, np.inf, 3], [1, 2, 3])
    assert_allclose(found, [0.75, 0.75, 0], atol=1e-4)


def test_kaplan_meier_on_wilms(wilms):
    found = curve(wilms.L, wilms.R, np.array([183, 365, 730, 1826]) / 365.25)
    assert_allclose(found, [0.9570, 0.9106, 0.8728, 0.8529], atol=1e-4)


def test_ic_np_on_hemophilia(hemophilia):
    found = curve(hemophilia.L, hemophilia.R.fillna(np.inf), [10, 15, 20, 25, 30])
    assert_allclose(found, [0.90929, 0.81900, 0.65794, 0.56188, 0.51467], atol=2e-4)
