"""Finding the least violation of a problem's bounds, and solving with them widened by that much.

The *elastic* problem has soft bounds in place of hard ones, and its cost is the sum of the
violations, each relative to its value's range. That cost leaves the trajectory undetermined, so it
is minimised by the proximal-point method: each round adds a cost on the distance from the last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.lagrangian import bounded_values
from .._nonlinear.nonlinear_problem import NonlinearProblem, split
from .._problem.bounds import GROUPS, Bounds, Limits
from .._problem.functions import Functions
from .._problem.problem import Problem, is_not_padding, limits_of, table_layout
from .._problem.solution import Solution
from .._problem.tolerances import precision
from .._solve.solve import solve
from .ranges import value_sizes, variable_ranges
from .rows_as_bounds import AnyProblem

Sides = Float[np.ndarray, "2 slots width"]  # lower, then upper

# The weight of the distance from the last round, relative to that of a violation of the same size.
_PROXIMITY = 1e-2, 1e-4, *[1e-6] * 20
_SPREADING = 1e-3  # A slight quadratic penalty shares a violation out among equally good places.
# The least widening leaves no room, so it is enlarged by the first of these shares that is solved.
_ROOM = 1e-9, 1e-7, 1e-5, 1e-3, 1e-2


class Trajectory(NamedTuple):
    x: Float[Array, "N+1 n"]
    u: Float[Array, "N m"]

    @property
    def sizes(self) -> Float[np.ndarray, " d"]:
        """The largest magnitude of each of (u, x)."""
        return np.concatenate([np.abs(part).max(0, initial=0) for part in (self.u, self.x)])


class Elastic:
    """A problem without equalities, and the measure of its violations near a trajectory."""

    def __init__(self, problem: AnyProblem, near: Trajectory) -> None:
        frame, functions = (problem, None) if isinstance(problem, Problem) else split(problem)
        self.problem, self.frame, self.layout = problem, frame, table_layout(frame)
        self.functions: Functions | None = functions
        self.limits = _with_penalties(limits_of(self.frame))
        is_control = np.arange(self.layout.width) < (self.layout.u or 0)
        # A soft bound whose sides are crossed is infeasible too.
        counts = (self.limits.linear == np.inf) | (self.limits.lower > self.limits.upper)
        self.counts = counts & np.asarray(is_not_padding(self.frame))
        self.may_widen = self.counts & ~is_control
        local = self.linearised(near)
        self.variables = variable_ranges(local)
        ranges = value_sizes(local, self.variables)
        if not self.is_linear:  # A gradient that vanishes at some stages says nothing about them.
            ranges[1:-1] = ranges[1:-1].max(0, initial=0)
        self.ranges = np.where(ranges > 0, ranges, np.inf)  # A constant value has no range.

    @property
    def is_linear(self) -> bool:
        return self.functions is None

    def linearised(self, at: Trajectory) -> Problem:
        return self.problem if isinstance(self.problem, Problem) else self.problem.linearize(*at)

    def violations(self, at: Trajectory) -> Sides:
        """Return how far each value is beyond each bound that may be widened."""
        values = np.asarray(bounded_values(self.frame, *at, self.functions))
        beyond = np.stack([self.limits.lower - values, values - self.limits.upper])
        return np.where(self.may_widen, np.maximum(beyond, 0), 0)

    def feasible_point(self, near: Trajectory) -> Trajectory | None:
        """Return a trajectory that needs no widening, however far away it is, if one is found."""
        weights = jnp.asarray(self.variables**-2, near.x.dtype)
        found = self._solve(_with_distance_as_cost(self.problem, weights, near), self.limits, near)
        return Trajectory(found.x, found.u) if found.ok else None

    def least_violation(self, start: Trajectory) -> tuple[Trajectory, bool]:
        """Return a trajectory that obeys the dynamics and `u_bounds`, and whether it is best."""
        best, least, limits = start, np.inf, precision(start.x.dtype)
        for proximity in _PROXIMITY:
            found = self._solve_near(best, max(proximity, limits.eps**0.5))
            if found.ok:
                best = Trajectory(found.x, found.u)
                before, least = least, np.sum(self.violations(best) / self.ranges)
                if least >= before * (1 - limits.error) and proximity == _PROXIMITY[-1]:
                    return best, True
            elif proximity == _PROXIMITY[-1]:
                break
        if least == np.inf:
            self._solve_near(start, _PROXIMITY[0], throw=True)
        return best, False

    def solve_widened(self, point: Trajectory) -> Solution:
        """Solve with the problem's own cost, and with bounds that are widened to admit a point."""
        (below, above), (lower, upper, *penalties) = self.violations(point), self.limits
        for room in (share for share in _ROOM if share > precision(point.x.dtype).rounding):
            limits = lower - (1 + room) * below, upper + (1 + room) * above, *penalties
            if (found := self._solve(self.problem, limits, point)).ok:
                break
        return found

    def _solve_near(self, last: Trajectory, proximity: float, throw: bool = False) -> Solution:
        worst = np.max(self.violations(last) / self.ranges, initial=0)
        size = max(worst, np.max(last.sizes / self.variables)) or 1.0
        # Crossed sides are swapped. Between them, the sum of their violations is constant.
        sides = np.sort(np.stack(self.limits[:2]), axis=0)
        applies = self.counts & (~self.may_widen | (self.ranges < np.inf))
        lower, upper = np.where(applies, sides[0], -np.inf), np.where(applies, sides[1], np.inf)
        linear = np.where(self.may_widen, 1 / self.ranges, np.inf)
        quadratic = np.where(self.may_widen, _SPREADING / size / self.ranges**2, 0)
        weights = jnp.asarray(proximity / size / self.variables**2, last.x.dtype)
        problem = _with_distance_as_cost(self.problem, weights, last)
        return self._solve(problem, (lower, upper, linear, quadratic), last, throw)

    def _solve(
        self, problem: AnyProblem, limits: tuple, guess: Trajectory, throw: bool = False
    ) -> Solution:
        """Solve with these tables, in the order of `Limits`, in place of the problem's bounds."""
        tables = [self.layout.groups(t.astype(guess.x.dtype), problem.horizon) for t in limits]
        given = [name for name in GROUPS if tables[0][name] is not None]
        problem = problem.replace(**{name: Bounds(*(t[name] for t in tables)) for name in given})
        options: dict[str, Any] = {"unique": False} if self.is_linear else {"guess": tuple(guess)}
        return solve(problem, throw=throw, **options)


def _with_penalties(limits: Limits) -> Limits:
    """Return the limits as NumPy arrays, with penalties even if all are hard."""
    lower, upper, linear, quadratic = jax.device_get(limits)
    if linear is None:
        linear, quadratic = np.full_like(lower, np.inf), np.zeros_like(lower)
    return Limits(lower, upper, linear, quadratic)


def _stage_distance(
    weights: Array, centre: Trajectory, x: Array, u: Array, i: Array, _: Any
) -> Array:
    return jnp.sum(weights * jnp.concatenate([u - centre.u[i], x - centre.x[i]]) ** 2) / 2


def _final_distance(weights: Array, centre: Trajectory, x: Array, _: Any) -> Array:
    return jnp.sum(weights[-len(x) :] * (x - centre.x[-1]) ** 2) / 2


def _with_distance_as_cost(
    problem: AnyProblem, weights: Float[Array, " d"], centre: Trajectory
) -> AnyProblem:
    if isinstance(problem, NonlinearProblem):
        return problem.replace(
            cost=jax.tree_util.Partial(_stage_distance, weights, centre),
            terminal_cost=jax.tree_util.Partial(_final_distance, weights, centre),
        )
    R, Q = map(jnp.diag, jnp.split(weights, [problem.B.shape[-1]]))
    stacks = {"Q": Q, "R": R, "M": jnp.zeros((), Q.dtype)}
    stacks = {k: jnp.broadcast_to(v, getattr(problem, k).shape) for k, v in stacks.items()}
    return problem.replace(**stacks, Q_N=Q).tracking(*centre)
