"""The derivatives of `sqp`, by implicit differentiation of its last QP on that QP's active set.

The point of linearisation, the units and whatever made the Hessian convex count as constants. The
`Restraint` only serves to choose a step, so it is left out. A singular QP keeps some damping.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.control import Flag, when
from .._backend.sharding import vary_together
from .._checked.factorization import Factorization
from .._checked.linear_solve import DeferredFactors, SolverOptions, solve_table
from .._checked.verdict import CheckRequest
from .._inequalities.polish import on_active_set
from .._kkt.active_set import Activity, terms_of
from .._kkt.assembly import KKTVector
from .._kkt.system import Table, split_row
from .._nonlinear.newton_system import FIRST_SHIFT, convexified
from .._nonlinear.nlp import NLP, Trajectory
from .._problem.raising import raise_on_failure
from .._problem.status import Status
from .._problem.tolerances import Real
from .convexity import is_strictly_convex
from .iteration import SQPState, just_inside
from .step import Step
from .subproblem import Restraint, Subproblem, linearised


def _lagrangian(sub: Subproblem, activity: Activity, z: Table) -> Real:
    """Return the QP's Lagrangian, with its active bounds as equalities."""
    stages, terms = sub.stages(0), terms_of(activity, sub.limits)
    w, costates, multipliers = split_row(z, stages.n, stages.d)
    slopes, successors, _ = split_row(jnp.sum(stages.columns * w[:, None], 2), stages.n, stages.d)
    gradient, gaps, _ = split_row(sub.data, stages.n, stages.d)
    defects = successors + gaps - jnp.pad(w[1:, stages.m :], ((0, 1), (0, 0)))
    excess = sub.values(w[:, sub.extra :]) - terms.target
    forces = jnp.where(terms.is_row, multipliers, 0)
    if terms.slope is not None and terms.weight is not None:
        forces += terms.slope + terms.weight * excess / 2
    pairs = (w, slopes / 2 + gradient), (costates, defects), (forces, excess)
    return sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros((), z.dtype))


def _factor(given: tuple[Subproblem, Step, SolverOptions]) -> Factorization:
    sub, step, options = given

    def factor(damping: Real) -> tuple[Factorization, Flag]:
        qp = sub.as_qp(damping)
        found, _ = on_active_set(qp, step.activity, None, False, options.tolerances)
        # Elimination also fails on huge gains or weights. Those call for the rescue, not damping.
        is_regular = found.can_eliminate | ~step.is_solved
        return found, when(~is_regular, lambda: is_strictly_convex(qp), is_regular)

    none = jnp.zeros_like(step.damping)
    f, _, is_regular = convexified(factor, none, none, jnp.maximum(step.damping, FIRST_SHIFT))
    # If no damping has helped, mark the matrices as not finite, so that the solve fails.
    return dataclasses.replace(f, scaled=f.scaled._replace(finite=f.scaled.finite & is_regular))


def _solution(sub: Subproblem, step: Step, options: SolverOptions, throw: bool) -> Table:
    """Return `step.z` as a function of the QP's data. Each derivative is one checked solve."""
    # Inside `shard_map`, JAX 0.12 cannot lower `solve` if only some of what it closes over varies.
    sub, step, options = vary_together((sub, step, options))
    given, plan = (lax.stop_gradient(sub), step, options), sub.program.plan

    def solve(_: object, rhs: Table) -> Table:
        factors = DeferredFactors(jax.tree_util.Partial(_factor, given), plan)
        data = KKTVector(-rhs, jnp.zeros_like(sub.model.values.gaps[0]))
        request = CheckRequest(options.tol, step.is_solved, derivative=np.True_)
        found = plan.call(solve_table, factors, data, request, options)
        status = jnp.where(step.is_solved, found.status, Status.SOLVED.code)
        dz = jnp.where(status == Status.SOLVED, found.z, np.nan)
        return vary_together(raise_on_failure(dz, status, None) if throw else dz, rhs)

    z = sub.with_extra(step.z)
    if sub.extra:  # The extra controls are the step in the free entries of x_0.
        free = sub.program.sizes.m + np.flatnonzero(sub.program.free_start)
        z = z.at[0, : sub.extra].set(step.z[1, free])
    z = lax.custom_root(
        lambda z: jax.grad(_lagrangian, 2)(sub, step.activity, z),
        vary_together(z, sub),
        solve=lambda _, z: z,
        tangent_solve=lambda K, rhs: lax.custom_linear_solve(K, rhs, solve, symmetric=True),
    )[:, sub.extra :]
    terms, d = terms_of(step.activity, sub.limits), sub.program.sizes.d
    if terms.slope is None or terms.weight is None:
        return z
    penalties = terms.slope + terms.weight * (sub.values(z[:, :d]) - terms.target)
    return z.at[:, d + sub.program.sizes.n :].add(penalties)


def _objective(stated: NLP, w: Trajectory) -> Real:
    own = dataclasses.replace(stated, functions=stated.functions.without("dynamics"))

    def objective(w: Trajectory) -> Real:
        return own.objective(own.evaluate(just_inside(stated, w)))

    return jax.vjp(objective, w)[0] if own.functions.has_custom_vjp else objective(w)


def differentiable(
    stated: NLP, end: SQPState, options: SolverOptions, throw: bool
) -> tuple[Table, Real]:
    """Return the result's table and objective, with the derivatives that the last QP gives them."""
    usable, last = end.status == Status.APPROXIMATE, end.last
    # The NaN of a failure must not reach a gradient that is summed across devices.
    w, z = (jnp.where(usable, table, 0) for table in (last.w, end.z))
    program = stated.in_units(last.units)
    model = linearised(program, w, stated.first_order(w))
    sub = Subproblem.of(program, model, Restraint.none(w.dtype))
    moved = _solution(sub, last.step._replace(is_solved=usable), options, throw)
    z += (moved - lax.stop_gradient(moved)) * program.table_units
    return z, _objective(stated, stated.split(z)[0])
