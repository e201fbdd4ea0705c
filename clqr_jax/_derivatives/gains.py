"""Derivatives of the feedback law, from a recursion that has no rank decision in it.

The cost-to-go and the domain are one quadratic form V in (x, 1, ν): its maximum over ν is the
cost-to-go where H x + h = 0, and infinite elsewhere. The solve's row operations are held fixed,
as a change of variables for the multipliers. A stage is then a Schur complement of constant size,
which is smooth in all the data, and a redundant row has no part in it. `riccati`'s recursion cannot
serve: its projectors have no derivative in the rows.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._accuracy.law import Basis, CheckedLaw, Law
from .._backend.control import scan
from .._backend.dense import solve_square
from .._backend.float_bits import exp, largest
from .._backend.plan import Plan
from .._backend.products import dot, pad_to, positive_or
from .._backend.sharding import partitioned_by_compiler, vary_together
from .._model.assembly import Matrices, data_of
from .._model.problem import Problem
from .._model.softness import Softness
from .._model.status import Status, raise_on_failure
from .._model.tolerances import precision

Form = Float[Array, "n+1+k n+1+k"]
Inputs = tuple[Problem, Softness | None]  # The softness is zero in value, see `lifting`.


def _solve(matrix: Float[Array, "n n"], right: Float[Array, "n columns"]) -> Array:
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        functools.partial(dot, matrix),
        right,
        lambda _, b: solve_square(fixed, b),
        lambda _, b: solve_square(fixed.T, b),
    )


def _flattened(V: Form, H: Float[Array, "k n"]) -> Form:
    """Shift ν by a function of x, so that the cost-to-go is flat across the domain."""
    k, n = H.shape
    across = dot(H, V[:n, : n + 1])
    shift = across - dot(dot(across[:, :n], H.T), V[n + 1 :, : n + 1]) / 2
    change = jnp.eye(len(V), dtype=V.dtype) - jnp.pad(shift, ((n + 1, 0), (0, k)))
    return dot(change.T, dot(V, change))


def _step(V: Form, entry: tuple) -> tuple[Form, tuple[Array, Array]]:
    columns, row, operations, H, soft = entry
    (k, n), d = H.shape, columns.shape[1]
    m, r, unit = d - n, len(row) - d - n, functools.partial(jnp.eye, dtype=V.dtype)
    cost, dynamics, rows = jnp.split(jnp.hstack([columns, row[:, None]]), [d, d + n])
    own = jnp.zeros((r, r), V.dtype)
    if soft is not None:
        S, own = soft[:n, :n], -soft[n:, n:]
        V = V - dot(V[:n].T, _solve(unit(n) + dot(S, V[:n, :n]), dot(S, V[:n])))

    # The stage's form in (u, x, 1, μ, ν_next), and then in (u, x, 1, ν_u, ν).
    cost = jnp.vstack([cost, pad_to(cost[:, -1], d + 1)])
    W = pad_to(jnp.block([[cost, rows.T], [rows, own]]), *(d + 1 + r + k,) * 2)
    onward = jnp.vstack(
        [pad_to(dynamics, n, len(W)), unit(1, len(W), d), unit(k, len(W), d + 1 + r)]
    )
    W = W + dot(onward.T, dot(V, onward))
    stiffness = positive_or(largest(lax.stop_gradient(W[:m, :m])), 1)
    weights = jnp.where(np.arange(m + k) < m, stiffness, 1)
    change = jax.scipy.linalg.block_diag(unit(d + 1), operations.T * weights[None])
    W = dot(change.T, dot((W + W.T) / 2, change))

    inner, outer = np.r_[:m, d + 1 : d + 1 + m], np.r_[m : d + 1, d + 1 + m : len(W)]
    saddle, coupling = W[np.ix_(inner, inner)], W[np.ix_(inner, outer)]
    # The block of ν_u and u is minus a projector. Along the free controls, ν_u is padding.
    padding = lax.stop_gradient(saddle[m:, :m]) + stiffness * unit(m)
    law = -_solve(saddle - jnp.pad(padding, (m, 0)), coupling)
    V = _flattened(W[np.ix_(outer, outer)] + dot(coupling.T, law), H)
    return V, (law[:m, : n + 1], V[:n, : n + 1])


def _scaled_law(inputs: Inputs, basis: Basis) -> Law:
    """Return the scaled law as a smooth function of the inputs."""
    problem, softness = inputs
    (k, n), dtype, plan = basis.H.shape[1:], problem.A.dtype, Plan(problem.horizon + 2)
    matrices, D, d = Matrices.of(problem, plan), exp(basis.D, dtype), basis.columns.shape[2]

    def change(array: Array) -> Array:
        return (array - lax.stop_gradient(array))[1:]

    columns = change(plan.map(matrices.stage, matrices.slots).columns)
    columns = basis.columns + columns * D[..., None] * D[:, None, :d]
    table = basis.table + change(data_of(problem, plan).table) * exp(basis.D - basis.beta, dtype)
    soft = None
    if softness is not None:
        blocks = (jnp.broadcast_to(S, (len(D) - 1, *S.shape[-2:])) for S in softness.given.values())
        soft = pad_to(jax.vmap(jax.scipy.linalg.block_diag)(*blocks), len(D), *(len(D.T) - d,) * 2)
        soft = soft * D[:, d:, None] * D[:, None, d:]

    last = jnp.pad(basis.H[-1], ((n + 1, 0), (0, 1 + k)))
    stages = columns, table, basis.operations, basis.H[:-1], soft
    controls, costs = scan(_step, last + last.T, stages, reverse=True)[1]
    return Law(controls[:-1, :, :n], controls[:-1, :, n], costs[..., :n], costs[..., n])


def _agrees(law: Law, basis: Basis) -> Bool[Array, ""]:
    """Whether the recursion finds the checked gains on every domain, with a digit's allowance."""
    H, K = basis.H[:-2], basis.law.K
    gap = lax.stop_gradient(law.K) - K
    gap, size = jax.vmap(largest)(gap - dot(dot(gap, H.mT), H)), jax.vmap(largest)(K)
    return jnp.all(gap <= 10 * precision(K.dtype).error * jnp.maximum(size, 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_tangents(throw: bool, inputs: Inputs, found: CheckedLaw) -> Law:
    return found.law


@_with_tangents.defjvp
def _push_forward(throw: bool, primals: tuple, tangents: tuple) -> tuple[Law, Law]:
    inputs, found = primals
    basis, solved = lax.stop_gradient(found.basis), found.status == Status.SOLVED
    given = jax.tree.map(lambda leaf: jnp.where(solved, leaf, 0), tangents[0])
    law, slopes = jax.jvp(lambda own: _scaled_law(own, basis), (inputs,), (given,))
    failed = solved & ~_agrees(law, basis)
    one_or_nan = jnp.where(failed, np.nan, jnp.ones((), law.K.dtype))
    if throw:
        one_or_nan = raise_on_failure(one_or_nan, jnp.int32(failed) * Status.INACCURATE, None)

    def unscaled(slope: Array, units: Array) -> Array:
        return jnp.where(solved, slope * (one_or_nan * exp(units, slope.dtype)), 0)

    return _with_tangents(throw, inputs, found), jax.tree.map(unscaled, slopes, basis.units)


@functools.partial(jax.jit, static_argnums=2)
@partitioned_by_compiler
def differentiable_law(inputs: Inputs, found: CheckedLaw, throw: bool) -> Law:
    """Return the checked law, with its derivatives."""
    return _with_tangents(throw, *vary_together((inputs, found)))
