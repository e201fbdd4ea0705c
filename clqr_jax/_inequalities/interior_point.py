"""Mehrotra's predictor-corrector method, with one Riccati pass for each step.

The bounds add only to the stages' Hessians, so one elimination of the equalities serves every step.
The last iterate is never returned as the solution. It only predicts which bounds are active, or
gives a certificate that there is no solution.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend.control import Flag, Index, count_up, first_that_holds, iterate, select, when
from .._backend.float_bits import largest, most
from .._backend.products import positive_or
from .._checked import regularised
from .._checked.factorization import minimise
from .._kkt.active_set import ACTIVE, INACTIVE, VIOLATED, Activity
from .._kkt.system import Stage, System, Table, residual
from .._method.substitution import Factors, substitute
from .._problem.bounds import Entries
from .._problem.tolerances import Real, precision
from . import newton
from .certificates import proves_infeasible, proves_unbounded
from .newton import (
    CONVERGED,
    LIMIT,
    PROVED_INFEASIBLE,
    PROVED_UNBOUNDED,
    RUNNING,
    STALLED,
    Pairs,
    PrimalDual,
    complementary,
)
from .qp import QP, BoundRows, Inequalities, Sides, both_sides
from .relaxation import Relaxation

GAP_POWERS = (0.5, 0.8, 1.1, 1.4)  # A run stops at a relative gap of eps to one of these powers.

_TO_BOUNDARY = 0.995
# A slack or multiplier is heading for zero if a full step leaves a smaller share. With hard bounds
# and a strictly convex cost any leaning will do, since a wrong guess costs only a revision of the
# set. Otherwise the prediction is also evidence for uniqueness, or a stiff penalty's first iterate.
_CLEAR, _LIKELY = 0.2, 0.45
_MOST_STEPS = 60  # from one start; a healthy run takes 5 to 30
_SHORT, _MOST_SHORT = 0.01, 5  # A run has stalled after this many such short steps in a row.


class GapTarget(NamedTuple):
    level: Index  # into `GAP_POWERS`; at level 0 a run also stops once the active set is clear
    max_iter: Index
    strictly_convex: Flag
    regularised: Flag | None  # whether to take the rescue's linear solver; None leaves it out
    least_size: float = 0  # The gap is relative to the trajectory's size, or to this if larger.
    certifies: bool = True  # False leaves out the tests for a QP that has no solution.


class MehrotraState(NamedTuple):
    point: PrimalDual
    predicted: PrimalDual  # the point plus the full predictor step
    ending: Index
    iterations: Index  # of all runs together
    steps: Index  # since the last start
    short_steps: Index  # in a row

    @classmethod
    def at(cls, point: PrimalDual, iterations: Index) -> "MehrotraState":
        return cls(point, point, jnp.int32(RUNNING), iterations, jnp.int32(0), jnp.int32(0))


class ColdStart(NamedTuple):
    """A first iterate, and what solving without the bounds has shown."""

    point: PrimalDual
    is_feasible: Flag  # whether the minimiser without bounds satisfies them
    is_convex: Flag  # on the equalities' null space, according to the Riccati pivots
    is_strictly_convex: Flag


def _with_weights(program: QP, weights: Entries, shift: Real | float) -> System:
    """Return K with weights on the bounded values, and a shift of the Hessian's diagonal."""

    def weighted(entry: tuple[Stage, BoundRows, Array]) -> Stage:
        stage, rows, own = entry
        cost = stage.cost + rows.curvature(own, shift)
        return Stage(jnp.vstack([cost, stage.constraints]), stage.n)

    stages = program.system.plan.map(weighted, (program.system.stages, program.rows, weights))
    return dataclasses.replace(program.system, stages=stages)


def centred(program: QP, z: Table, least_slack: Real | float) -> PrimalDual:
    """Return a point at z in which every slack times its multiplier is the same."""
    bounds, limits = program.inequalities, precision(z.dtype)
    distances = bounds.distances(program.values(z))
    slack = jnp.maximum(
        largest(jnp.where(bounds.present, jnp.minimum(distances, 0), 0)), least_slack
    )
    slack = positive_or(slack, 1)
    gap = slack**2
    if bounds.limits.linear is not None:
        # The method lowers multipliers quickly but raises them slowly. So they start at the slope
        # of the penalty, capped where their rounding error would exceed the accuracy required.
        linear, quadratic = bounds.penalties
        due = largest(linear + quadratic * slack)
        gap = slack * jnp.clip(due, slack, slack * limits.error / limits.eps)
    if bounds.smoothing is not None:
        gap = jnp.maximum(gap, bounds.smoothing)
    s = jnp.where(bounds.present, jnp.maximum(distances, slack), 1)
    nu = jnp.where(bounds.present, gap / s, 0)
    if bounds.limits.linear is None:
        return PrimalDual(z, s, nu)
    xi = jnp.where(linear > 0, jnp.maximum(linear, nu), 0)
    t = jnp.where(linear > 0, gap / positive_or(xi, 1), nu / positive_or(quadratic, 1))
    return PrimalDual(z, s, nu, t, xi)


def start(program: QP, relaxation: Relaxation) -> ColdStart:
    """Start near the minimiser without bounds, if there is a moderate one, or else near zero."""
    bounds, limits = program.inequalities, precision(program.b.dtype)
    system, (_, tail, convex, strictly) = program.system, relaxation
    z = substitute(Factors.of(tail.eliminations.record, tail.minimisers, system.plan), program.b)
    usable = strictly & (largest(z[:, : system.stages.d]) < limits.huge**2)
    z = jnp.where(usable, z, 0)
    outside = jnp.any(bounds.present & (both_sides(program.values(z)) > bounds.bound))
    point = centred(program, z, jnp.where(usable, 0, jnp.ones((), z.dtype)))
    return ColdStart(point, usable & ~outside, convex, strictly)


class _IterateNorms(NamedTuple):
    primal: Real  # the largest state or control
    slope: Real  # the size of the cost's gradient, without the penalties
    dual: Real  # the largest multiplier or linear cost term

    @classmethod
    def at(cls, program: QP, point: PrimalDual, least_size: float) -> "_IterateNorms":
        d = program.system.stages.d
        primal = positive_or(jnp.maximum(largest(point.z[:, :d]), least_size), 1)
        linear = largest(program.b[:, :d])
        dual = positive_or(largest(point.z[:, d:], point.nu, linear), 1)
        slope = jnp.maximum(linear, primal * program.curvature)
        return cls(primal, jnp.minimum(positive_or(slope, dual), dual), dual)


class _Directions(NamedTuple):
    predictor: PrimalDual  # the affine-scaling step, which aims at the solution
    corrected: PrimalDual  # the step that is taken, which aims at the central path
    miss: Sides  # the primal residual of the bounds


def _linear_solver(program: QP, weights: Entries, shift: Real, goal: GapTarget) -> newton.Solver:
    """Factor the Newton system."""
    system = _with_weights(program, weights, shift)
    factors = minimise(system, program.eliminations)[0]

    def solve(kkt: Table, multipliers: Entries) -> tuple[Table, Entries]:
        b = program.with_slope(kkt, multipliers)
        dz = substitute(factors, b)
        if goal.regularised is not None:
            on_rows = jnp.sqrt(jnp.maximum(largest(weights), 1) / precision(b.dtype).eps)
            dz = when(goal.regularised, lambda: regularised.solve(system, b, on_rows)[0], dz)
        return dz, program.values(dz)

    return solve


def _gap(bounds: Inequalities, point: PrimalDual) -> Real:
    """Return the duality gap per complementary pair."""
    count = jnp.sum(complementary(bounds).astype(point.s.dtype))
    return jnp.sum(jnp.abs(newton.excess(bounds, point))) / jnp.maximum(count, 1)


def _corrected_excess(bounds: Inequalities, point: PrimalDual, predictor: PrimalDual) -> Pairs:
    """Return the right-hand side of the corrector, with Mehrotra's centring parameter."""
    length, gap = newton.step_length(bounds, point, predictor, 1), _gap(bounds, point)
    centring = (
        jnp.minimum(_gap(bounds, point.moved(predictor, length)) / positive_or(gap, 1), 1) ** 3
    )
    second_order = predictor.slacks * predictor.duals
    if bounds.smoothing is not None:
        # Below κ both factors must grow, and the second-order term would work against that.
        second_order = jnp.where(bounds.smoothing > 0, jnp.minimum(second_order, 0), second_order)
    excess = newton.excess(bounds, point) + second_order - centring * gap
    return jnp.where(complementary(bounds), excess, 0)


def _has_converged(
    program: QP,
    point: PrimalDual,
    predictor: PrimalDual,
    miss: Array,
    sizes: _IterateNorms,
    goal: GapTarget,
) -> Flag:
    """Whether the point is close enough to the solution to read the active set off."""
    bounds, limits = program.inequalities, precision(point.s.dtype)
    # Near the solution, the predictor takes each slack to zero or leaves it unchanged.
    kept = 1 + predictor.slacks / positive_or(point.slacks, 1)
    doubt = jnp.minimum(jnp.abs(kept), jnp.abs(kept - 1))
    doubt = largest(jnp.where(complementary(bounds), doubt, 0))
    may_guess = goal.strictly_convex & (bounds.limits.linear is None)
    evident = (goal.level == 0) & (doubt < jnp.where(may_guess, _LIKELY, _CLEAR))

    runs_away = largest(predictor.z[:, : program.system.stages.d]) > limits.huge * sizes.primal

    accuracy = jnp.asarray(limits.eps ** np.array(GAP_POWERS), point.s.dtype)[goal.level]
    feasible = largest(miss / (point.s + sizes.primal)) <= jnp.sqrt(
        jnp.maximum(accuracy, limits.eps)
    )
    small_gap = _gap(bounds, point) <= accuracy * sizes.primal * sizes.slope
    converged = (evident | feasible & small_gap & (doubt < 1)) & ~runs_away
    if bounds.smoothing is None:
        return converged
    rounding = limits.rounding * (jnp.abs(bounds.finite_bound) + sizes.primal)
    moving = jnp.abs(predictor.s) > limits.accept * point.s + rounding
    off_centre = jnp.abs(newton.excess(bounds, point)[0]) > limits.accept * bounds.smoothing
    return converged & ~jnp.any(bounds.has_barrier & (moving | off_centre))


def _directions(
    program: QP, goal: GapTarget, point: PrimalDual, sizes: _IterateNorms
) -> _Directions:
    """Factor once, predict, and correct."""
    bounds, limits = program.inequalities, precision(point.z.dtype)
    # Proximal terms keep the Newton system regular. They are sized by the cost's gradient, since a
    # violated soft bound can make the multipliers far larger.
    share = jnp.where(goal.strictly_convex, limits.rounding, limits.pivot)
    shift = share * sizes.slope / sizes.primal
    scales = jnp.maximum(most(program.value_terms(point.z), 0)[None], goal.least_size)
    scales = positive_or(scales, sizes.primal)
    condensed = newton.condense(bounds, point, limits.pivot * scales)
    solve = _linear_solver(program, jnp.sum(condensed.weights, 0), shift, goal)

    kkt = residual(program.system, point.z, program.with_slope(program.b, point.multipliers))
    misses = newton.residuals(bounds, point, kkt, program.values(point.z))
    direction = functools.partial(newton.direction, bounds, point, misses, condensed, solve)
    excess = newton.excess(bounds, point)

    def next_direction(count: Index, last: tuple[PrimalDual, PrimalDual]) -> tuple:
        own = when(count > 0, lambda: _corrected_excess(bounds, point, last[1]), excess)
        return last[1], direction(own)

    # A loop over the two solves compiles the solver only once.
    predictor, corrected = count_up(2, next_direction, (point, point))
    return _Directions(predictor, corrected, misses.primal)


def _step(program: QP, goal: GapTarget, path: MehrotraState) -> MehrotraState:
    point, limits, no = path.point, precision(program.b.dtype), jnp.array(False)
    sizes = _IterateNorms.at(program, point, goal.least_size)
    predictor, step, miss = _directions(program, goal, point, sizes)
    length = newton.step_length(program.inequalities, point, step, _TO_BOUNDARY)
    moved, predicted = point.moved(step, length), point.moved(predictor, 1)

    # Convergence is tested at the point before the step, where the predictor is known.
    finite = jnp.isfinite(largest(step.z, step.slacks, step.duals))
    converged = finite & _has_converged(program, point, predictor, miss, sizes, goal)

    # The multipliers diverge if the problem is infeasible, and the trajectory if it is unbounded.
    explodes = largest(predicted.nu) > limits.huge * sizes.dual
    infeasible = unbounded = no
    if goal.certifies:
        infeasible = when(
            explodes | (sizes.dual > limits.huge * sizes.primal),
            lambda: proves_infeasible(program, select(explodes, predicted, point), sizes.primal),
            no,
        )
        may_fall = (sizes.primal > limits.huge) & ~goal.strictly_convex
        unbounded = when(may_fall, lambda: proves_unbounded(program, point.z), no)

    # Short steps count as a stall unless the multipliers are growing towards a certificate.
    is_short = (length < _SHORT) & ~explodes & (largest(moved.nu) <= 1.1 * largest(point.nu))
    short_steps = jnp.where(is_short, path.short_steps + 1, 0)
    diverged = ~finite | (sizes.primal > limits.huge / limits.pivot)
    stalled = diverged | (short_steps >= _MOST_SHORT) | (path.steps >= _MOST_STEPS)
    ending = first_that_holds(
        (infeasible, PROVED_INFEASIBLE),
        (unbounded, PROVED_UNBOUNDED),
        (converged, CONVERGED),
        (stalled, STALLED),
        (path.iterations + 1 >= goal.max_iter, LIMIT),
        otherwise=jnp.int32(RUNNING),
    )
    point = select(converged | ~finite, point, moved)
    predicted = select(finite, predicted, path.predicted)
    return MehrotraState(point, predicted, ending, path.iterations + 1, path.steps + 1, short_steps)


def run(program: QP, path: MehrotraState, goal: GapTarget) -> MehrotraState:
    """Iterate until the target gap is reached, or the run fails."""
    path = path._replace(ending=jnp.where(path.iterations < goal.max_iter, RUNNING, LIMIT))
    return iterate(lambda was: _step(program, goal, was), path, lambda now: now.ending != RUNNING)


def activity(
    bounds: Inequalities, point: PrimalDual, predicted: PrimalDual
) -> tuple[Activity, Table]:
    """Return the active set that a step predicts, and z with the bounds' multipliers appended.

    A slack is taken to vanish if the step shrinks it by more than its multiplier (Tapia).
    """
    vanishes = predicted.slacks * point.duals < predicted.duals * point.slacks
    active = vanishes[0] & bounds.present & ~bounds.has_barrier
    nu = jnp.where(active, jnp.maximum(predicted.nu, 0), 0)
    upper = active[0] & (~active[1] | (nu[0] >= nu[1]))
    found = jnp.where(upper, ACTIVE, jnp.where(active[1], -ACTIVE, INACTIVE)).astype(np.int32)
    if point.t is not None:
        violated = bounds.soft & ~(vanishes[1] & complementary(bounds)[1])
        found = jnp.where(jnp.where(upper, violated[0], violated[1]), VIOLATED * found, found)
    return found, jnp.hstack([predicted.z, nu[0] - nu[1]])
