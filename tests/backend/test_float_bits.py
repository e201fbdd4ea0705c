"""Arithmetic on bits must agree with NumPy's on values."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from clqr_jax._backend.float_bits import OCTAVE, bits, log, most, place_of_largest, scale, unscale

both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])
VALUES = [[-0.0, 0, 0], [-3, 2, 1e-30], [1, -np.inf, 5], [np.inf, -np.nan, 1], [np.nan, 7, 0]]


@both_dtypes
def test_maxima_drop_signs_and_pass_nan_on(dtype):
    values = np.array(VALUES, dtype)
    assert np.signbit(values[3, 1])
    assert_array_equal(most(jnp.asarray(values), 1), np.abs(values).max(axis=1))
    assert most(jnp.zeros(0, dtype)) == 0


@both_dtypes
def test_place_of_largest(dtype):
    for values, place in ([0, 0, 0, 0], 0), ([1, -4, 4, 2], 1), ([1, 1, 1, 1.0001], 3):
        assert place_of_largest(bits(jnp.array(values, dtype))) == place


@both_dtypes
def test_logarithms(dtype):
    values = -np.geomspace(1e-37, 1e37, 1000, dtype=dtype)
    short = np.log2(-values) - np.asarray(log(values)) / OCTAVE
    assert -1e-5 <= short.min() < short.max() < 1 / 6


@both_dtypes
def test_scaling_is_exact_for_subnormal_numbers(dtype):
    info = np.finfo(dtype)
    tiny = info.smallest_subnormal * np.array([1, -3, 1000, 0], dtype)
    octaves = np.full(4, info.nmant - info.minexp, np.int32)
    assert_array_equal(scale(tiny, OCTAVE * octaves), [1, -3, 1000, 0])
    assert_array_equal(unscale(np.array([1, -3, 1000, 0], dtype), -OCTAVE * octaves), tiny)
