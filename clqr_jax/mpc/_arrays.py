"""Reading the vectors and bounds that a controller is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import Bounds


def is_known(*trees: Any) -> bool:
    """Whether all arrays' values can be read now, unlike those inside `jit` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision="highest")


def read_array(name: str, value: Any, dtype: np.dtype, *shapes: tuple[int, ...]) -> Array:
    """Return a real array. If any `shapes` are given, it must have one of them.

    NumPy data stay on the host, since `jit` moves them faster than a separate call would.
    """
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value) if is_jax else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must hold real numbers, got {type(value).__name__}.")
    if shapes and array.shape not in shapes:
        expected = " or ".join(str(shape) if shape else "a scalar" for shape in shapes)
        raise ValueError(f"{name} has shape {array.shape}, expected {expected}.")
    return array.astype(dtype)  # type: ignore[return-value]


def read_vector(name: str, value: Any, dtype: np.dtype, size: int) -> Float[Array, " size"]:
    """Return a vector. A scalar will do if it has one entry."""
    return read_array(name, value, dtype, (size,), *[()] * (size == 1)).reshape(size)


def at_stage(bounds: Bounds | None, stage: int, like: Float[Array, " size"]) -> Bounds:
    """Return one stage's bounds as vectors, with an infinite `linear_penalty` where hard."""
    bounds = Bounds() if bounds is None else bounds

    def vector(part: Any, absent: float) -> Array:
        array = jnp.asarray(absent if part is None else part, like.dtype)
        return array[stage] if array.ndim == 2 else jnp.broadcast_to(array, like.shape)

    linear = vector(bounds.linear_penalty, 0 if bounds.is_soft else np.inf)
    quadratic = vector(bounds.quadratic_penalty, 0)
    linear = jnp.where(quadratic == np.inf, np.inf, linear)
    return Bounds(vector(bounds.lower, 0), vector(bounds.upper, 0), linear, quadratic)


def within(bounds: Bounds | None, u: Float[Array, " m"]) -> Float[Array, " m"]:
    """Replace NaN by 0, and clip to the hard bounds of stage 0."""
    # `jnp.clip` would halve the derivative of a control that lies exactly on its bound.
    first, u = at_stage(bounds, 0, u), jnp.where(jnp.isfinite(u), u, 0)
    is_hard = first.linear_penalty == np.inf
    for limit, is_beyond in (first.lower, jnp.less), (first.upper, jnp.greater):
        u = jnp.where(is_hard & jnp.isfinite(limit) & is_beyond(u, limit), limit, u)
    return u
