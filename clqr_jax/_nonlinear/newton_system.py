"""Factor and solve the Newton system of the barrier method and restoration by one Riccati pass.

The dynamics stay constraints. Every other constraint enters as a quadratic penalty, so no rank is
decided, and constraints may be dependent or contradictory. The pivots show whether the Hessian is
positive definite on the null space of the dynamics, and its diagonal is shifted until it is.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.control import Flag, blank, iterate
from .._backend.dense import gauss
from .._backend.float_bits import largest
from .._backend.products import diagonal, mul
from .._checked.factorization import minimise
from .._inequalities.newton import Solver
from .._inequalities.qp import BoundRows
from .._kkt.system import Stage, System, Table
from .._method.elimination import by_mask
from .._method.substitution import Factors, substitute
from .._problem.bounds import Entries
from .._problem.tolerances import Real
from .nlp import NLP, TaylorModel, Trajectory, spread

T = TypeVar("T")

FIRST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e20  # as in IPOPT


def slopes(model: TaylorModel, multipliers: Entries) -> Trajectory:
    """Return J' multipliers, where J is the Jacobian of the constrained values."""
    return jax.vmap(BoundRows.slope)(model.rows, multipliers)


def changes(model: TaylorModel, dw: Trajectory) -> Entries:
    """Return J dw, the change of the constrained values to first order."""
    return jax.vmap(BoundRows.values)(model.rows, dw)


def stationarity(
    model: TaylorModel, costates: Float[Array, "slots n"], multipliers: Entries
) -> Trajectory:
    """Return the gradient of the Lagrangian."""
    m = model.gradient.shape[1] - costates.shape[1]
    through_dynamics = jax.vmap(mul)(costates, model.dynamics)
    from_before = jnp.pad(costates[:-1], ((1, 0), (m, 0)))
    return model.gradient + slopes(model, multipliers) + through_dynamics - from_before


def _system(program: NLP, model: TaylorModel, weights: Entries, shift: Array, extra: int) -> System:
    """Build the KKT matrix. `extra` = n adds n controls of unit cost, which soften the dynamics."""
    n, d = program.sizes.n, program.sizes.d

    def stage(entry: tuple[Array, Array, BoundRows, Array, Array]) -> Stage:
        hessian, dynamics, rows, weights, is_variable = entry
        # A unit cost keeps the entries of w that are not variables at zero.
        cost = hessian + rows.curvature(weights, jnp.where(is_variable, shift, 1))
        columns = jnp.pad(jnp.vstack([cost, dynamics]), ((extra, 0), (extra, 0)))
        return Stage(columns, n)

    stages = model.hessian, model.dynamics, model.rows, weights, program.is_variable
    columns = program.plan.map(stage, stages).columns
    if extra:
        slot = jnp.arange(len(columns), dtype=np.int32)[:, None, None]
        cost = np.eye(2 * n + d, n + d) * (np.arange(n + d) < n)
        effect = np.eye(2 * n + d, n + d, -n - d)
        is_stage = (slot > 0) & (slot <= program.sizes.N)
        columns += jnp.where(is_stage, (cost - effect)[None], cost[None]).astype(columns.dtype)
    return System(Stage(columns, n), program.plan, 0)


def _start_pivots(program: NLP, factors: Factors) -> tuple[Array, Array, Flag]:
    """Factor the cost-to-go in the free entries of x_0: return (pivots, inverse factor, convex)."""
    free = np.flatnonzero(program.free_start)
    P, count = factors.minimisers.P_next[0][free][:, free], len(free)
    tiny = jnp.finfo(P.dtype).eps * largest(P)
    solved = gauss(jnp.hstack([P, jnp.eye(count, dtype=P.dtype)]), count, tiny)
    pivots = diagonal(solved[:, :count])
    return pivots, solved[:, count:], jnp.all(pivots > tiny)


def _solve_table(program: NLP, factors: Factors, b: Table) -> Table:
    """Solve by substitution, choosing the free entries of x_0 to minimise the cost-to-go."""
    if not any(program.free_start):
        return substitute(factors, b)
    free = factors.records.dynamics.shape[2] + np.flatnonzero(program.free_start)
    (pivots, root, _), slope = _start_pivots(program, factors), substitute(factors, b)[0, free]
    return substitute(factors, b.at[0, free].set(-mul(mul(root, slope) / pivots, root)))


def factor(
    program: NLP,
    model: TaylorModel,
    weights: Entries,
    shift: Float[Array, "*d"],
    soft_dynamics: bool = False,
) -> tuple[Factors, Flag]:
    """Factor the system with these penalty weights and Hessian shift, and tell if it is convex."""
    system = _system(program, model, weights, shift, program.sizes.n * soft_dynamics)
    factors, convex, _ = minimise(system, by_mask(system), strict=False)
    if any(program.free_start):
        convex &= _start_pivots(program, factors)[2]
    return factors, convex


def solver(program: NLP, model: TaylorModel, factors: Factors) -> Solver:
    """Return a solver whose right-hand side has the columns (w, λ). Its step has zeros for y."""
    d = program.sizes.d
    extra = factors.records.dynamics.shape[2] - d

    def solve(kkt: Table, multipliers: Entries) -> tuple[Table, Entries]:
        b = jnp.hstack([kkt[:, :d] + slopes(model, multipliers), kkt[:, d:]])
        dz = _solve_table(program, factors, jnp.pad(b, ((0, 0), (extra, 0))))[:, extra:]
        return jnp.hstack([dz, jnp.zeros_like(multipliers)]), changes(model, dz[:, :d])

    return solve


def shift_metric(program: NLP, w: Trajectory) -> Float[Array, " d"]:
    """Return each variable's weight in a Hessian shift: less for a state that covers many units."""
    ranges = jnp.maximum(spread(w[1:, program.sizes.m :]), 1)
    return jnp.pad(1 / ranges**2, (program.sizes.m, 0), constant_values=1)


class Convexified(NamedTuple, Generic[T]):
    factors: T
    shift: Real
    found: Flag


def convexified(
    factor_with: Callable[[Real], tuple[T, Flag]],
    least: Real,
    last: Real,
    first: Real | float = FIRST_SHIFT,
) -> Convexified[T]:
    """Correct the inertia: raise the Hessian's shift until `factor_with` finds it convex.

    Try `least`, then a third of the `last` shift (or `first`, if that is 0), and then ever more.
    """
    factor_with = jax.jit(factor_with, inline=True)  # The loop and its start share one trace.

    def attempt(was: Convexified[T]) -> Convexified[T]:
        factors, convex = factor_with(was.shift)
        first_raise = jnp.where(last > 0, last / 3, first)
        raised = jnp.maximum(was.shift * jnp.where(last > 0, 4, 30), first_raise)
        return Convexified(factors, jnp.where(convex, was.shift, raised), convex)

    start = Convexified(blank(lambda: factor_with(least)[0]), least, jnp.array(False))
    return iterate(attempt, start, lambda now: now.found | ~(now.shift < _LARGEST_SHIFT))
