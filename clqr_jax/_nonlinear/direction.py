"""The Newton system of the nonlinear iterations, solved by one Riccati pass.

The dynamics stay constraints. Every other row has been made a weight on its value, so no rank is
decided, and rows may be dependent or contradict each other. The pivots show whether the Hessian is
positive along the dynamics, and a multiple of the identity is added until it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._accuracy.factorization import minimise
from .._backend.control import Flag, iterate, when
from .._backend.dense import gauss
from .._backend.float_bits import largest
from .._backend.products import diagonal, mul
from .._inequalities.newton import Point, Solver
from .._inequalities.program import Rows
from .._method.elimination import without_rows
from .._method.substitution import Factors, substitute
from .._model.bounds import Entries
from .._model.kkt import Stage, System, Table
from .._model.tolerances import Real
from .program import Model, Program, Trajectory

FIRST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e20  # as in IPOPT


def slopes(model: Model, multipliers: Entries) -> Trajectory:
    """Return the gradient of the constrained values, weighted by these multipliers."""
    return jax.vmap(Rows.slope)(model.rows, multipliers)


def changes(model: Model, dw: Trajectory) -> Entries:
    """Return what a step adds to the constrained values, to first order."""
    return jax.vmap(Rows.values)(model.rows, dw)


def stationarity(
    model: Model, costates: Float[Array, "slots n"], multipliers: Entries
) -> Trajectory:
    """Return the gradient of the Lagrangian."""
    m = model.gradient.shape[1] - costates.shape[1]
    through_dynamics = jax.vmap(mul)(costates, model.dynamics)
    from_before = jnp.pad(costates[:-1], ((1, 0), (m, 0)))
    return model.gradient + slopes(model, multipliers) + through_dynamics - from_before


def _system(program: Program, model: Model, weights: Entries, shift: Real, extra: int) -> System:
    """With n `extra` controls of unit cost in front of u, the dynamics are soft."""
    n, d = program.sizes.n, program.sizes.d

    def stage(entry: tuple[Array, Array, Rows, Array, Array]) -> Stage:
        hessian, dynamics, rows, weights, is_variable = entry
        # A unit cost holds what is no variable at zero.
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


def _free_start(factors: Factors) -> tuple[Callable[[Table], Table], Flag]:
    """Return a solver in which the first state minimises its cost-to-go, and whether it can."""
    P, (n, d) = factors.minimisers.P_next[0], factors.records.dynamics.shape[1:]
    tiny = jnp.finfo(P.dtype).eps * largest(P)
    triangle, root = jnp.split(gauss(jnp.hstack([P, jnp.eye(n, dtype=P.dtype)]), n, tiny), 2, 1)

    def solve(b: Table) -> Table:
        slope = substitute(factors, b)[0, d:]
        return substitute(
            factors, b.at[0, d:].set(-mul(mul(root, slope) / diagonal(triangle), root))
        )

    return solve, jnp.all(diagonal(triangle) > tiny)


def factor(
    program: Program, model: Model, weights: Entries, shift: Real, soft_dynamics: bool = False
) -> tuple[Solver, Flag]:
    """Return a solver for the system with these weights, and whether that is convex.

    Its right-hand side has the columns (w, λ). Its step has zeros for y.
    """
    extra, d = program.sizes.n * soft_dynamics, program.sizes.d
    system = _system(program, model, weights, shift, extra)
    factors, convex, _ = minimise(system, without_rows(system), strict=False)
    solve_table: Callable[[Table], Table] = jax.tree_util.Partial(substitute, factors)
    if program.frame.x0 is None:
        solve_table, has_start = _free_start(factors)
        convex &= has_start

    def solve(kkt: Table, multipliers: Entries) -> tuple[Table, Entries]:
        b = jnp.hstack([kkt[:, :d] + slopes(model, multipliers), kkt[:, d:]])
        dz = solve_table(jnp.pad(b, ((0, 0), (extra, 0))))[:, extra:]
        return jnp.hstack([dz, jnp.zeros_like(multipliers)]), changes(model, dz[:, :d])

    return solve, convex


class Direction(NamedTuple):
    """A step, and the multiple of the identity that was added to the Hessian for it."""

    step: Point
    shift: Real
    found: Flag


def convexified(
    factor_with: Callable[[Real], tuple[Solver, Flag]],
    step_by: Callable[[Solver], Point],
    like: Point,
    least: Real,
    last: Real,
) -> Direction:
    """Correct the inertia: try the `least` shift, then a third of the `last`, and then more."""

    def attempt(was: Direction) -> Direction:
        solve, convex = factor_with(was.shift)
        first_raise = jnp.where(last > 0, last / 3, FIRST_SHIFT)
        raised = jnp.maximum(was.shift * jnp.where(last > 0, 4, 30), first_raise)
        step = when(convex, lambda: step_by(solve), was.step)
        return Direction(step, jnp.where(convex, was.shift, raised), convex)

    start = Direction(jax.tree.map(jnp.zeros_like, like), least, jnp.array(False))
    return iterate(attempt, start, lambda now: now.found | ~(now.shift < _LARGEST_SHIFT))
