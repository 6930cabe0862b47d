"""Work in blocks gives what plain NumPy gives, on any number of threads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from icformula.utils import blocks
from tests.validation import generators


@pytest.mark.parametrize("n_rows", [0, 1, blocks.BLOCK_ROWS, 2 * blocks.BLOCK_ROWS + 1])
def test_products_match_numpy(n_rows):
    rng = np.random.default_rng(n_rows)
    matrix, factors, square = rng.random((n_rows, 3)), rng.random((n_rows, 1)), rng.random((3, 3))
    alone = blocks.gram(matrix, factors), blocks.quadratic_forms(matrix, square)
    assert_allclose(alone[0], matrix.T @ (matrix * factors**2))
    assert_allclose(alone[1], np.einsum("ij,jk,ik->i", matrix, square, matrix))
    with blocks.sharing_blocks(2, blocks.MANY_ROWS):
        assert_array_equal(blocks.gram(matrix, factors), alone[0])
        assert_array_equal(blocks.quadratic_forms(matrix, square), alone[1])


def test_threads_treat_overflow_as_their_caller_does():
    with blocks.sharing_blocks(2, blocks.MANY_ROWS):
        with np.errstate(over="raise"), pytest.raises(FloatingPointError):
            list(blocks.each(np.exp, [1.0, 1e3]))
        with np.errstate(over="ignore"):
            assert list(blocks.each(np.exp, [0.0, 1e3])) == [1, np.inf]


@pytest.mark.parametrize("setting", ["q_s and q_c estimated", "proportional odds, delayed entry"])
def test_a_large_fit_is_the_same_on_two_threads(setting):
    model = generators.model(setting, 45_000)
    assert len(model.weights) > blocks.BLOCK_ROWS
    assert model.fit(40, n_jobs=2).datatree.identical(model.fit(40).datatree)
