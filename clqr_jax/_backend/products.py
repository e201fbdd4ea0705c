"""Products and other small helpers for one stage's matrices."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from .float_bits import leading_half

# XLA unrolls and vectorises a fused product up to these sizes. Larger ones are cut into a few
# such pieces, because a library call costs more, and beyond that left to `dot`.
_FUSED_WORK = 4095
_FUSED_TERMS = {"matrix": 13, "vector": 32}
_MOST_PIECES = 3


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _terms_in_a_piece(a: Array, b: Array) -> int:
    results = math.prod((*a.shape[:-1], *b.shape[1:]))
    return min(_FUSED_TERMS["matrix" if a.ndim == b.ndim else "vector"], _FUSED_WORK // results)


@custom_vmap
def _fused_product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    def piece(start: int) -> Array:
        stop, inner = min(start + terms, len(b)), a.ndim - 1
        shape = *a.shape[:-1], stop - start, *b.shape[1:]
        left = lax.broadcast_in_dim(
            lax.slice_in_dim(a, start, stop, 1, inner), shape, range(a.ndim)
        )
        right = lax.broadcast_in_dim(
            lax.slice_in_dim(b, start, stop), shape, range(inner, len(shape))
        )
        return lax.reduce_sum(lax.mul(left, right), (inner,))

    terms = -(-len(b) // -(-len(b) // _terms_in_a_piece(a, b)))
    return functools.reduce(lax.add, map(piece, range(0, len(b), terms)))


@_fused_product.def_vmap
def _batched_product(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    return jax.vmap(dot, [0 if flag else None for flag in batched])(a, b), True


@functools.partial(jax.jit, inline=True)
def mul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` for one stage's matrices and vectors, in the form that is fastest for their size."""
    fused = a.size and b.size and len(b) <= _MOST_PIECES * _terms_in_a_piece(a, b)
    return _fused_product(a, b) if fused else dot(a, b)


@custom_vmap
def mul_leading(a: Float[Array, "rows columns"], b: Float[Array, "leading ..."]) -> Array:
    """Multiply the leading columns of `a` by `b`. The others must be finite."""
    if b.ndim == 1:
        return mul(a[:, : len(b)], b)
    return jnp.sum(a[None, :, : len(b)] * b.T[:, None], axis=2).T  # too thin for a library call


@mul_leading.def_vmap
def _padded_product(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    """In a batch, a slice would be a copy, which costs more than multiplying by zeros."""
    axes = [0 if flag else None for flag in batched]
    return jax.vmap(lambda a, b: dot(a, pad_to(b, a.shape[1])), axes)(a, b), True


def extended_sum(
    a: Float[Array, "terms columns"], b: Float[Array, "terms columns"]
) -> tuple[Float[Array, " columns"], Float[Array, " columns"]]:
    """Sum `a * b` down the columns, with an error of eps^1.5 of the terms; also sum |a * b|.

    Products of leading halves are exact (Dekker). Rounded to the grid of a number above all
    partial sums, they also add up exactly (Rump, Ogita and Oishi). Only the small rest rounds.
    """
    a_high, b_high = leading_half(a), leading_half(b)
    product, terms = a_high * b_high, jnp.sum(jnp.abs(a * b), axis=0)
    above = 4 * terms[None]
    on_grid = (above + product) - above
    rest = (product - on_grid) + (a_high * (b - b_high) + (a - a_high) * b)
    return jnp.sum(on_grid, axis=0) + jnp.sum(rest, axis=0), terms


def positive_or(value: Float[Array, "..."], fallback: Array | float) -> Float[Array, "..."]:
    """Replace the entries that are not positive, to make a safe divisor."""
    return jnp.where(value > 0, value, fallback)


def symmetric(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """Return the symmetric part. Equal entries skip the arithmetic, which flushes subnormals."""
    return lax.select(matrix == matrix.mT, matrix, matrix / 2 + matrix.mT / 2)


def diagonal(matrix: Float[Array, "*stack rows n"]) -> Float[Array, "*stack n"]:
    """Return the diagonal as a strided slice, which XLA fuses where it cannot fuse a gather."""
    *stack, rows, n = matrix.shape
    flat, count = matrix.reshape(*stack, rows * n), min(rows, n)
    return lax.slice_in_dim(flat, 0, count * n, n + 1, axis=len(stack))


def entry(array: Array, index: Int[Array, ""], axis: int = 0) -> Array:
    """Index along one axis. An index beyond either end gives the entry at that end."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def pad_to(array: Array, *shape: int, value: float = 0) -> Array:
    """Append zeros along the leading axes, up to this shape."""
    sizes = zip(shape, array.shape, strict=False)
    widths = [(0, full - size, 0) for full, size in sizes] + [(0, 0, 0)] * (array.ndim - len(shape))
    return lax.pad(array, array.dtype.type(value), widths)
