"""Maxima of magnitudes, taken on their bits.

Floats without a sign are ordered like the integers that share their bits, with NaN above inf.
A CPU compares those in two instructions, where a maximum that passes NaN on takes seven, and
such maxima are much of the solver's code. None of these functions has a derivative.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped


def bits(values: Shaped[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return the bits of the magnitudes."""
    return lax.bitcast_convert_type(lax.abs(values), jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def larger(a: Shaped[Array, "*shape"], b: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return the larger magnitude, entry by entry."""
    return lax.bitcast_convert_type(lax.max(bits(a), bits(b)), a.dtype)


def most(values: Shaped[Array, "..."], axis: int | None = None) -> Shaped[Array, "..."]:
    """Return the largest magnitude along an axis, or 0 if that is empty."""
    return lax.bitcast_convert_type(jnp.max(bits(values), axis, initial=0), values.dtype)


def largest(*arrays: Float[Array, "..."]) -> Float[Array, ""]:
    """Return the largest magnitude in the arrays, or 0 if they are empty."""
    return functools.reduce(larger, map(most, arrays))


def place_of_largest(values: Float[Array, " count"]) -> Int[Array, ""]:
    """Return the index of the largest magnitude; among those equal but for rounding, the first.

    The index takes the place of the last bits, so that one plain maximum finds it.
    """
    keys, last_bits = bits(values), (1 << len(values).bit_length()) - 1
    marked = (keys | last_bits) - lax.iota(keys.dtype, len(values))
    return jnp.int32(~jnp.max(marked) & last_bits)


def power_of_two(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Round magnitudes down to powers of two."""
    mantissa = jnp.finfo(values.dtype).nmant
    return lax.bitcast_convert_type(bits(values) >> mantissa << mantissa, values.dtype)
