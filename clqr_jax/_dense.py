"""Small dense kernels made of plain array operations.

They replace LAPACK and cuSOLVER, whose batched calls run as loops on a GPU and can deadlock
on a CPU with few cores. The factorizations are never differentiated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from ._loops import repeat
from ._magnitudes import largest, place_of_largest

# XLA unrolls and vectorises a fused product up to these sizes. Beyond them `dot` is faster.
_FUSED_WORK = 4095
_FUSED_TERMS = {"matrix": 13, "vector": 32}


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@custom_vmap
def _fused_product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    left = a if b.ndim == 1 else a[..., None]
    right = b if a.ndim == 1 else b[None]
    return jnp.sum(left * right, axis=a.ndim - 1)


@_fused_product.def_vmap
def _batched_product(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    return jax.vmap(dot, [0 if flag else None for flag in batched])(a, b), True


@functools.partial(jax.jit, inline=True)
def mul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` for one stage's matrices and vectors, in the form that is fastest for their size."""
    work = a.size * (b.shape[1] if b.ndim == 2 else 1)
    terms = _FUSED_TERMS["matrix" if a.ndim == b.ndim else "vector"]
    return _fused_product(a, b) if 0 < work <= _FUSED_WORK and len(b) <= terms else dot(a, b)


def positive_or(value: Float[Array, "..."], fallback: Array | float) -> Float[Array, "..."]:
    """Replace the entries that are not positive, to make a safe divisor."""
    return jnp.where(value > 0, value, fallback)


def symmetric(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """Return the symmetric part."""
    return matrix / 2 + matrix.mT / 2


def diagonal(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n"]:
    """Return the diagonal as a strided slice, which XLA fuses where it cannot fuse a gather."""
    *stack, _, n = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*stack, n * n), 0, n * n, n + 1, axis=len(stack))


def entry(array: Array, index: Int[Array, ""], axis: int = 0) -> Array:
    """Index along one axis. An index beyond the end gives the last entry."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


class Reduced(NamedTuple):
    """Rows after `orthonormalise`, each still in its place."""

    rows: Float[Array, "rows columns"]
    chosen: Int[Array, " rows"]  # the step at which a row became a pivot, or -1

    def basis(self, size: int) -> Float[Array, "size columns"]:
        """Return the pivot rows, padded with zero rows to `size`."""
        if len(self.rows) == 0:
            return jnp.zeros_like(self.rows, shape=(size, self.rows.shape[1]))
        hits = jnp.arange(size, dtype=jnp.int32)[:, None] == self.chosen[None]
        source = jnp.max(jnp.where(hits, jnp.arange(len(self.rows), dtype=jnp.int32)[None], -1), 1)
        taken = jax.vmap(entry, (None, 0))(self.rows, jnp.maximum(source, 0))
        return jnp.where(source[:, None] >= 0, taken, 0)

    def rest(self) -> Float[Array, "rows columns"]:
        """Return the other rows, with zeros in place of the pivots."""
        return jnp.where(self.chosen[:, None] < 0, self.rows, 0)


def orthonormalise(matrix: Float[Array, "rows columns"], width: int, tol: Array | float) -> Reduced:
    """Rank-revealing Gram-Schmidt on the first `width` columns, by operations on whole rows.

    Within those columns the pivot rows end up orthonormal, and the others no longer than
    `tol`. Each pivot is also removed from the earlier pivots, which restores their
    orthogonality at no cost.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def with_next_pivot(rows: Array, chosen: Array) -> tuple[Reduced, Array, Array]:
        lengths = jnp.where(chosen < 0, jnp.sum(rows[:, :width] ** 2, axis=1), 0)
        best = place_of_largest(lengths)
        length = entry(lengths, best)
        live = length > tol**2
        pivot = entry(rows, best) * lax.rsqrt(jnp.where(live, length, jnp.inf))
        return Reduced(rows, chosen), jnp.where(live, best, -1), pivot

    def step(k: Array, state: tuple[Reduced, Array, Array]) -> tuple[Reduced, Array, Array]:
        (rows, chosen), best, pivot = state
        shares = jnp.where(index == best, -1, mul(rows[:, :width], pivot[:width]))
        rows = (index != best)[:, None] * rows - shares[:, None] * pivot[None]
        return with_next_pivot(rows, jnp.where(index == best, k, chosen))

    steps, none = min(len(matrix), width), jnp.full_like(index, -1)
    if steps == 0:
        return Reduced(matrix, none)
    return repeat(steps, step, with_next_pivot(matrix, none), lambda state: state[1] >= 0)[0]


def row_basis(matrix: Float[Array, "rows n"], tol: Array | float) -> Float[Array, "n n"]:
    """Return an orthonormal basis of the rows, padded with zero rows."""
    return orthonormalise(matrix, matrix.shape[1], tol).basis(matrix.shape[1])


def projector_basis(projector: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`row_basis` of an orthogonal projector, whose longest row is 0 or at least 1 / √n."""
    return row_basis(projector, 0.5 / max(len(projector), 1) ** 0.5)


def solve_square(
    matrix: Float[Array, "n n"], right: Float[Array, "n columns"]
) -> Float[Array, "n columns"]:
    """Solve `matrix @ x = right` for a nonsingular matrix."""
    n = len(matrix)
    rows = orthonormalise(jnp.hstack([matrix, right]), n, 0.0).rows
    return mul(rows[:, :n].T, rows[:, n:])


def cholesky_solve(
    matrix: Float[Array, "m m"], right: Float[Array, "m columns"], tiny: Array | float
) -> tuple[Float[Array, "m columns"], Float[Array, " m"], Float[Array, " m"]]:
    """Factor `matrix = L diag(pivots) L'` and solve the triangular system `L x = right`.

    Returns x, the pivots with their signs, and their reciprocals. A pivot within `tiny` of
    zero is inverted as if it were `tiny`, so that everything stays finite.
    """
    m = len(matrix)
    index = jnp.arange(m, dtype=jnp.int32)

    def invert(pivot: Array) -> Array:
        return 1 / jnp.where(jnp.abs(pivot) > tiny, pivot, tiny)

    def step(k: Array, rows: Array) -> Array:
        row = entry(rows, k)
        weights = jnp.where(index > k, row[:m] * invert(entry(row, k)), 0)
        return rows - weights[:, None] * row[None]

    rows = repeat(max(m - 1, 0), step, jnp.hstack([matrix, right]))
    pivots = diagonal(rows[:, :m])
    return rows[:, m:], pivots, invert(pivots)


def square_root(
    matrix: Float[Array, "n n"], tol: float
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Pivoted Cholesky factor of a semidefinite matrix, `matrix = root' root + rest`.

    Returns the root and the size of the rest relative to the diagonal, which is at rounding
    level only if the matrix is semidefinite.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)
    size = jnp.sqrt(positive_or(jnp.abs(diagonal(matrix)), tol * positive_or(largest(matrix), 1)))

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, root = state
        pivots = positive_or(diagonal(rest), 0)
        best = place_of_largest(pivots)
        pivot = entry(pivots, best)
        row = entry(rest, best) * lax.rsqrt(jnp.where(pivot > tol, pivot, jnp.inf))
        return rest - row[:, None] * row[None], jnp.where(index[:, None] == k, row[None], root)

    start = matrix / size[:, None] / size[None], jnp.zeros_like(matrix)
    rest, root = repeat(len(matrix), step, start)
    return root * size[None], largest(rest)


def thin_qr(
    matrix: Float[Array, "rows n"],
) -> tuple[Float[Array, "n rows"], Float[Array, "n n"]]:
    """Return Q' and upper triangular R by Gram-Schmidt, applied twice to each column.

    A column that the second pass shrinks again is rounding noise: its row of Q' is zero.
    """
    index = jnp.arange(matrix.shape[1], dtype=jnp.int32)

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, R = state
        column = entry(matrix, k, axis=1)
        shares = mul(basis, column)
        once = column - mul(shares, basis)
        twice = once - mul(mul(basis, once), basis)
        length = jnp.sum(twice**2)
        scale = lax.rsqrt(jnp.where(4 * length > jnp.sum(once**2), length, jnp.inf))
        basis = jnp.where(index[:, None] == k, scale * twice[None], basis)
        shares = jnp.where(index == k, scale * length, shares)
        return basis, jnp.where(index[None] == k, shares[:, None], R)

    R = jnp.zeros_like(matrix, shape=(len(index), len(index)))
    return repeat(len(index), step, (jnp.zeros_like(matrix.T), R))


def invert_upper(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Invert an upper triangular matrix by back substitution."""
    m = len(matrix)
    index = jnp.arange(m, dtype=jnp.int32)

    def step(k: Array, inverse: Array) -> Array:
        k = m - 1 - k
        row = entry(matrix, k)
        solved = ((index == k) - mul(row, inverse)) / entry(row, k)
        return jnp.where(index[:, None] == k, solved[None], inverse)

    return repeat(m, step, jnp.zeros_like(matrix))
