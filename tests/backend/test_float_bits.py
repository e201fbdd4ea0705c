"""Arithmetic on bits must agree with NumPy's on values."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clqr_jax._backend.float_bits import OCTAVE, Largest, log, most, scale, unscale

both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])
VALUES = [[-0.0, 0, 0], [-3, 2, 1e-30], [1, -np.inf, 5], [np.inf, -np.nan, 1], [np.nan, 7, 0]]


@both_dtypes
def test_maxima_drop_signs_and_pass_nan_on(dtype):
    values = np.array(VALUES, dtype)
    assert np.signbit(values[3, 1])
    assert_array_equal(most(jnp.asarray(values), 1), np.abs(values).max(axis=1))
    assert most(jnp.zeros(0, dtype)) == 0


@pytest.mark.parametrize("length", [33, 67, 128])
def test_maxima_of_long_axes_miss_no_entry(length):
    values = 1 + np.diag(np.arange(1.0, length + 1))
    for axis in 0, -1, None:
        assert_array_equal(most(jnp.asarray(values), axis), values.max(axis))


@both_dtypes
def test_place_of_largest(dtype):
    for values, place in ([0, 0, 0, 0], 0), ([1, -4, 4, 2], 1), ([1, 1, 1, 1.0001], 3):
        assert Largest.of(jnp.array(values, dtype)).place == place
    values = jnp.array([9, 2, 3, 0], dtype)
    for preferred, place, is_zero in (
        ([0, 1, 1, 0], 2, False),
        ([0] * 4, 0, False),
        ([0, 0, 0, 1], 3, True),
    ):
        found = Largest.of(values, np.array(preferred, bool))
        assert (found.place, found.is_preferred, found.is_zero) == (place, any(preferred), is_zero)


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


@both_dtypes
def test_scaling_agrees_with_ldexp_over_the_whole_range(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    span = info.maxexp - info.minexp + info.nmant
    with np.errstate(over="ignore"):
        values = np.ldexp(rng.normal(size=4000), info.maxexp - rng.integers(span, size=4000))
        values = np.concatenate([values[np.abs(values) < info.max], np.zeros(20)]).astype(dtype)
        octaves = rng.integers(-span, span, len(values), np.int32)
        expected = np.ldexp(values, octaves)
    flushed = np.where(np.abs(expected) < info.tiny, 0, expected)
    assert_array_equal(scale(values, OCTAVE * octaves), flushed)
    normal = np.abs(values) >= info.tiny
    found = np.asarray(unscale(values[normal], OCTAVE * octaves[normal]))
    assert_allclose(found, expected[normal], rtol=0, atol=info.smallest_subnormal)


@both_dtypes
def test_scaling_hides_no_number_that_is_not_finite(dtype):
    values = np.repeat(np.array([np.inf, -np.inf, np.nan], dtype), 5)
    logs = OCTAVE * np.tile(np.int32([-9000, -1, 0, 1, 9000]), 3)
    assert not np.isfinite([scale(values, logs), unscale(values, logs)]).any()
