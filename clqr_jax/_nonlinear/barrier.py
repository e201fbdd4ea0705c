"""One step of a primal-dual interior-point method with a filter line search.

This is IPOPT's method (Wächter and Biegler, 2006), but that the equalities are dual-regularised: a
step leaves a miss of δ times the change of its multiplier, and δ vanishes with the violation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, select
from .._backend.float_bits import largest
from .._backend.products import pad_to, positive_or
from .._inequalities import newton
from .._inequalities.newton import Pairs, Point, complementary
from .._inequalities.program import Inequalities, Sides, both_sides
from .._model.bounds import Entries
from .._model.kkt import Table
from .._model.tolerances import Real, precision
from .direction import Direction, convexified, factor, stationarity
from .line_search import Filter, Merit, backtrack
from .program import Model, Program, Values

FIRST_MU = 0.1
PUSH = 0.01  # the least slack at a start with that μ
_FIRST_COMPLIANCE = 1e-2
_LEAST_DELTA_POWER = 0.57  # of eps. The weight 1 / δ leaves the Hessian under half of its digits.
_LARGE_MULTIPLIER = 100  # as in IPOPT, like the next
_SOLVED = 10  # A subproblem is solved once its error is at most this many times μ.
_SHORTEST = 1e-3  # Instead of a shorter step from an infeasible point, feasibility is restored.


class Barrier(NamedTuple):
    """The state of the method."""

    point: Point
    mu: Real
    filter: Filter
    shift: Real  # the last that the Hessian needed, or 0
    was_shifted: Flag  # whether the last step needed one
    compliance: Real  # δ per unit of violation


class Progress(NamedTuple):
    """What a step has found at the point that it started from, and what it did."""

    violation: Real
    stationarity: Real
    mu: Real
    shift: Real
    length: Real  # 0 if no step was accepted
    solved: Flag  # whether the point solved the subproblem of this μ


def products(bounds: Inequalities, mu: Real) -> Pairs:
    """Return the product that each complementary pair aims at."""
    exists, least = complementary(bounds), jnp.zeros_like(mu)
    if bounds.smoothing is not None:
        least = pad_to(jnp.where(bounds.has_barrier, bounds.smoothing, 0)[None], len(exists))
    return jnp.where(exists, jnp.maximum(mu, least), 0)


def distances(bounds: Inequalities, values: Entries) -> Sides:
    """Return how far each value is inside each of its bounds."""
    return bounds.finite_bound - both_sides(values)


def centred(bounds: Inequalities, z: Table, values: Entries, mu: Real, least: Entries) -> Point:
    """Return a point at z whose products are on target, with slacks of at `least` this."""
    room, target = distances(bounds, values), products(bounds, mu)
    s = jnp.where(bounds.present, jnp.maximum(room, least[None]), 1)
    if bounds.limits.linear is None:
        return Point(z, s, target[0] / s)
    # With this margin, ν and ξ add up to about the slope of the penalty.
    (linear, quadratic), beyond = bounds.penalties, jnp.maximum(-room, 0)
    margin = 2 * mu / positive_or(linear + quadratic * beyond + jnp.sqrt(2 * mu * quadratic), 1)
    t = jnp.where(bounds.soft, beyond + margin, 0)
    s = jnp.where(bounds.soft, jnp.maximum(room, 0) + margin, s)
    return Point(z, s, target[0] / s, t, target[1] / positive_or(t, 1))


def _residuals(program: Program, point: Point, kkt: Table, values: Values) -> newton.Residuals:
    """Leave out of each bound's miss what is only the rounding of its terms."""
    misses = newton.residuals(program.bounds, point, kkt, values.constrained)
    noise = precision(kkt.dtype).last_bits * (jnp.abs(program.bounds.finite_bound) + point.s)
    return misses._replace(primal=jnp.where(jnp.abs(misses.primal) <= noise, 0, misses.primal))


def _violation(program: Program, point: Point, values: Values) -> Real:
    misses = values.gaps, program.misses(values), _residuals(program, point, point.z, values).primal
    return sum(jnp.sum(jnp.abs(part)) for part in misses)  # type: ignore[return-value]


def slack_costs(bounds: Inequalities, point: Point, mu: Real) -> Sides:
    """Return the barriers and the penalties."""
    logarithms = jnp.log(jnp.where(complementary(bounds), point.slacks, 1))
    costs = -jnp.sum(products(bounds, mu) * logarithms, 0)
    if point.t is None:
        return costs
    linear, quadratic = bounds.penalties
    return costs + (linear + quadratic * point.t / 2) * point.t


def _merit(program: Program, point: Point, values: Values, mu: Real) -> Merit:
    costs = jnp.concatenate([values.costs, slack_costs(program.bounds, point, mu).ravel()])
    return Merit(_violation(program, point, values), jnp.sum(costs), jnp.sum(jnp.abs(costs)))


def start(program: Program, z: Table, values: Values, mu: Real) -> Barrier:
    """Start at a table whose controls and states are strictly inside their hard bounds."""
    least = jnp.where(program.is_box, jnp.finfo(z.dtype).tiny ** 0.5, jnp.minimum(PUSH, mu))
    point = centred(program.bounds, z, values.constrained, mu, least)
    scale, zero = jnp.maximum(_violation(program, point, values), 1), jnp.zeros_like(mu)
    return Barrier(point, mu, Filter.empty(scale), zero, jnp.array(False), zero + _FIRST_COMPLIANCE)


def _direction(
    program: Program, model: Model, state: Barrier, misses: newton.Residuals, delta: Real
) -> Direction:
    bounds, point, miss = program.bounds, state.point, program.misses(model.values)
    condensed = newton.condense(bounds, point, jnp.zeros_like(miss))
    weights = jnp.where(program.fixed, 1 / delta, jnp.sum(condensed.weights, 0))
    excess = point.slacks * point.duals - products(bounds, state.mu)

    def step_by(solve: newton.Solver) -> Point:
        def with_fixed_values(kkt: Table, multipliers: Entries) -> tuple[Table, Entries]:
            dz, change = solve(kkt, multipliers + miss / delta)
            dy = jnp.where(program.fixed, (miss + change) / delta, 0)
            return jnp.hstack([*program.split(dz)[:2], dy]), change

        return newton.direction(bounds, point, misses, condensed, with_fixed_values, excess)

    def factor_with(shift: Real) -> tuple[newton.Solver, Flag]:
        return factor(program, model, weights, shift)

    return convexified(factor_with, step_by, point, jnp.zeros_like(delta), state.shift)


def to_boundary(bounds: Inequalities, point: Point, step: Point, mu: Real) -> tuple[Real, Real]:
    """Return the longest lengths for the primal and for the dual variables."""
    fraction = 1 - jnp.clip(mu, precision(mu.dtype).eps ** 0.5, 0.01)
    primal = newton.to_boundary(bounds, point.slacks, step.slacks, fraction)
    return primal, newton.to_boundary(bounds, point.duals, step.duals, fraction)


def moved(program: Program, point: Point, step: Point, primal: Real, dual: Real) -> Point:
    """Take a step, with a length of their own for the multipliers."""
    is_primal = np.arange(point.z.shape[1])[None] < program.sizes.d
    lengths = Point(jnp.where(is_primal, primal, dual), primal, dual)
    lengths = lengths if point.t is None else lengths._replace(t=primal, xi=dual)
    return jax.tree.map(lambda a, b, length: a + length * b, point, step, lengths)


def _line_search(
    program: Program, model: Model, state: Barrier, direction: Direction
) -> tuple[Point, Filter, Real]:
    """Return the next point and filter, and the step length, which is 0 if none will do."""
    bounds, point, step, mu = program.bounds, state.point, direction.step, state.mu
    now = _merit(program, point, model.values, mu)
    longest, dual = to_boundary(bounds, point, step, mu)
    slope = jax.jvp(lambda own: jnp.sum(slack_costs(bounds, own, mu)), (point,), (step,))[1]
    slope += jnp.sum(model.gradient * program.split(step.z)[0])

    def attempt(length: Real) -> tuple[Flag, Point]:
        # Where the model is too poor for the whole step, so are the multipliers that it gives.
        trial = moved(program, point, step, length, dual * length / longest)
        values = program.evaluate(program.split(trial.z)[0])
        # A slack may as well take all the room that its row has left.
        room = distances(bounds, values.constrained) + (0 if trial.t is None else trial.t)
        trial = trial._replace(s=jnp.where(bounds.present, jnp.maximum(trial.s, room), 1))
        return state.filter.accepts(now, _merit(program, trial, values, mu), slope, length), trial

    shortest = jnp.where(state.filter.is_small(now.violation), _SHORTEST**3, _SHORTEST)
    length, accepted, trial = backtrack(
        attempt, jnp.where(direction.found, longest, 0), shortest, point
    )
    is_descent = state.filter.aims_at_objective(now, slope, length)
    new_filter = select(is_descent, state.filter, state.filter.with_entry(now))
    return select(accepted, trial, point), new_filter, jnp.where(accepted, length, 0)


def step(program: Program, model: Model, was: Barrier) -> tuple[Barrier, Progress]:
    """Lower μ if its subproblem is solved, and take a Newton step."""
    point, limits, miss = was.point, precision(was.mu.dtype), program.misses(model.values)
    costates, multipliers = program.split(point.z)[1], program.multipliers(point)
    kkt = jnp.hstack([stationarity(model, costates, multipliers), model.values.gaps])
    misses = _residuals(program, point, kkt, model.values)

    # Large multipliers leave large rounding errors, so the dual errors are relative to them.
    violation, size = largest(model.values.gaps, miss, misses.primal), largest(costates)
    dual = largest(kkt[:, : program.sizes.d], *jax.tree.leaves(misses.penalty))
    off_centre = largest(point.slacks * point.duals - products(program.bounds, was.mu))
    error = jnp.maximum(
        violation, jnp.maximum(dual, off_centre) / jnp.maximum(size / _LARGE_MULTIPLIER, 1)
    )
    # A shifted Hessian shortens the steps, so that a small error may still be far from the end.
    solved = error <= jnp.where(was.was_shifted, _SOLVED / 100, _SOLVED) * was.mu + limits.rounding
    mu = jnp.where(solved, jnp.maximum(jnp.minimum(was.mu / 5, was.mu**1.5), limits.eps), was.mu)
    state = was._replace(mu=mu, filter=select(solved, Filter.empty(was.filter.scale), was.filter))

    delta = jnp.maximum(was.compliance * jnp.clip(violation, mu, 1), limits.eps**_LEAST_DELTA_POWER)
    direction = _direction(program, model, state, misses, delta)
    point, new_filter, length = _line_search(program, model, state, direction)

    dw, _, dy = program.split(direction.step.z)
    # The miss that δ leaves must be small beside the old one, or the one that curvature adds.
    too_soft = delta * largest(dy) > 0.1 * jnp.maximum(violation, largest(dw) ** 2)
    is_shifted = direction.found & (direction.shift > 0)
    now = Barrier(
        point,
        mu,
        new_filter,
        shift=jnp.where(is_shifted, direction.shift, was.shift),
        was_shifted=is_shifted,
        compliance=jnp.where(too_soft, was.compliance / 10, was.compliance),
    )
    return now, Progress(violation, dual, was.mu, direction.shift, length, solved)
