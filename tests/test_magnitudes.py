"""Maxima taken on bits must be the ones that NumPy takes on values."""

import jax.numpy as jnp
import numpy as np
import pytest
from clqr_jax._magnitudes import larger, most, place_of_largest, power_of_two
from numpy.testing import assert_array_equal

both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])
VALUES = [[-0.0, 0, 0], [-3, 2, 1e-30], [1, -np.inf, 5], [np.inf, -np.nan, 1], [np.nan, 7, 0]]


@both_dtypes
def test_maxima_drop_signs_and_pass_nan_on(dtype):
    values = np.array(VALUES, dtype)
    assert_array_equal(most(jnp.asarray(values), 1), np.abs(values).max(axis=1))
    assert_array_equal(larger(*jnp.asarray(values.T[:2])), np.maximum(*np.abs(values.T[:2])))
    assert most(jnp.zeros(0, dtype)) == 0


@both_dtypes
def test_place_of_largest(dtype):
    for values, place in ([0, 0, 0, 0], 0), ([1, -4, 4, 2], 1), ([1, 1, 1, 1.0001], 3):
        assert place_of_largest(jnp.array(values, dtype)) == place


@both_dtypes
def test_power_of_two(dtype):
    assert_array_equal(power_of_two(jnp.array([0, 0.3, 1, 1000], dtype)), [0, 0.25, 1, 512])
