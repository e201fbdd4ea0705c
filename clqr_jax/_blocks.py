"""Recursions over the horizon at logarithmic depth.

`lax.associative_scan` unrolls 2 log N copies of its operator, and a general composition costs
more than one step of a recursion. So stages are grouped into blocks of a fixed length: all
blocks are swept at once, and the associative scan runs over the blocks' totals only.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ._dense import mul
from ._kkt import append, prepend
from ._loops import scan, select

T = TypeVar("T")
Step = Callable[[T, Any], tuple[T, Any]]

BLOCK = 16
_NARROWEST = 32


def block_starts(N: int) -> range:
    """Return the first stage of every block."""
    return range(0, N, BLOCK)


def take(tree: T, index: int | slice) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _length(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def _pad(tree: T, count: int) -> T:
    return jax.tree.map(lambda a: jnp.pad(a, [(0, count)] + [(0, 0)] * (a.ndim - 1)), tree)


def sweep(step: Step[T], entering: T, xs: PyTree, *, reverse: bool) -> tuple[T, Any]:
    """Scan every block from its own carry. Return the blocks' last carries and all outputs."""
    N = _length(xs)
    count, length = len(block_starts(N)), min(BLOCK, N)
    padding = count * length - N

    def split(leaf: Array) -> Array:
        return leaf.reshape(count, length, *leaf.shape[1:])

    def masked(carry: T, entry: tuple[Array, PyTree]) -> tuple[T, Any]:
        new, out = step(carry, entry[1])
        return select(entry[0], new, carry) if padding else new, out

    blocks = jax.tree.map(split, _pad((jnp.ones(N, bool), xs), padding))
    leaving, out = jax.vmap(lambda c, b: scan(masked, c, b, reverse=reverse))(entering, blocks)
    return leaving, jax.tree.map(lambda a: a.reshape(count * length, *a.shape[2:])[:N], out)


def for_each_block(value: T, N: int) -> T:
    """Repeat a carry once for every block."""
    count = len(block_starts(N))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), value)


def at_common_widths(compose: Callable[[T, T], Any], count: int) -> Callable[[T, T], Any]:
    """Vectorise an operator for `associative_scan`, padding its operands to a few widths.

    Equal shapes are traced and compiled once, so the narrow levels of the tree come for free.
    Slicing and padding still cost a kernel for each leaf and level, so few leaves are better.
    """
    vectorised = jax.jit(jax.vmap(compose))

    def padded(a: T, b: T) -> Any:
        size = _length(a)
        if size == 0:
            return a
        width = min(max(1 << (size - 1).bit_length(), _NARROWEST), count // 2)
        operands = lax.optimization_barrier(_pad((a, b), width - size))
        return take(lax.optimization_barrier(vectorised(*operands)), slice(size))

    return padded


def suffixes(compose: Callable[[T, T], T], totals: T, last: T) -> T:
    """For every block, compose the totals of all later blocks and `last`, in stage order."""
    later = jax.tree.map(append, take(totals, slice(1, None)), last)
    return lax.associative_scan(
        at_common_widths(lambda b, a: compose(a, b), _length(later)), later, reverse=True
    )


def linear_parts(
    step: Step[T], zero: T, xs: PyTree, *, reverse: bool
) -> Float[Array, "blocks size size"]:
    """Return the matrix by which each block multiplies a row vector holding a linear carry."""
    flat, unflatten = ravel_pytree(zero)

    def on_rows(rows: Array, x: PyTree) -> tuple[Array, None]:
        return jax.vmap(lambda row: ravel_pytree(step(unflatten(row), x)[0])[0])(rows), None

    identity = for_each_block(jnp.eye(len(flat), dtype=flat.dtype), _length(xs))
    return sweep(on_rows, identity, xs, reverse=reverse)[0]


def affine_scan(
    step: Step[T],
    start: T,
    xs: PyTree,
    matrices: Float[Array, "blocks size size"],
    *,
    reverse: bool,
) -> tuple[T, Any]:
    """`lax.scan` for a step that is affine in its carry, given the blocks' `linear_parts`."""
    flat, unflatten = ravel_pytree(start)

    def compose(first: Array, second: Array) -> Array:  # Each is a matrix above its shift.
        return mul(first, second[:-1]) + jnp.pad(second[-1:], ((len(flat), 0), (0, 0)))

    zeros = for_each_block(jax.tree.map(jnp.zeros_like, start), _length(xs))
    shifts = jax.vmap(lambda c: ravel_pytree(c)[0])(sweep(step, zeros, xs, reverse=reverse)[0])
    order = slice(None, None, -1 if reverse else 1)
    passed = jnp.concatenate([matrices, shifts[:, None]], axis=1)[order][:-1]
    maps = prepend(append(jnp.zeros_like(matrices[0]), flat), passed)
    entering = lax.associative_scan(at_common_widths(compose, len(shifts)), maps)[order, -1]
    leaving, out = sweep(step, jax.vmap(unflatten)(entering), xs, reverse=reverse)
    return take(leaving, 0 if reverse else -1), out
