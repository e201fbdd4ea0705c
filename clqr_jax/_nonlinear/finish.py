"""Newton's method on an active set, which ends every solve.

A point is accepted only where the functions were evaluated, and only after a step on the same set.
That step has given it the right multipliers for its Hessian, and a curvature to compare with.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._accuracy.verdict import FIRST_RESCUE, LAST_RESCUE
from .._backend.control import Flag, Index, iterate_long_steps
from . import accuracy
from .local_step import Iterate, Setting, Step, take_step
from .printing import Line, show

_MOST_STEPS = 12
_LONGEST = 1.0  # A longer step, in the variables' units, may be on its way to another minimiser.


class Finish(NamedTuple):
    """The state of a run."""

    last: Step
    steps: Index
    is_minimiser: Flag  # whether the last point is one
    has_failed: Flag


def unfinished(setting: Setting, like: Iterate) -> Finish:
    """Return zeros in the shapes of a `Finish`, for a loop to start from."""
    no = jnp.array(False)
    shapes = jax.eval_shape(take_step, setting, like, no, jnp.int32(0))
    return Finish(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), jnp.int32(0), no, no)


class Budget(NamedTuple):
    """What a run may spend."""

    spent: Index  # the iterations so far
    max_iter: Index
    is_guess: Flag  # A guess may well be infeasible, and is not worth a proof of that.


def finish(setting: Setting, first: Iterate, old: Finish, budget: Budget, verbose: bool) -> Finish:
    """Iterate from a point while that promises success. `old` only lends its shapes."""
    most_steps = jnp.minimum(_MOST_STEPS, budget.max_iter - budget.spent)
    last_solver, no = jnp.where(budget.is_guess, FIRST_RESCUE, LAST_RESCUE), jnp.array(False)
    tol = setting.options.tol

    def step(was: Finish) -> Finish:
        before = was.last
        now = take_step(setting, before.following, ~before.keeps_its_set, last_solver)
        if verbose:
            stages, end = setting.functions.values(now.z.x, now.z.u)
            objective, errors = jnp.sum(stages.cost) + end.cost, now.errors
            line = Line(budget.spent + was.steps, objective, errors.violation, errors.stationarity)
            show(line, ["active set"])
        # A step with a spoilt Hessian is nothing to compare with, so its set counts as new.
        starts_anew = accuracy.has_stale_multipliers(now.errors)
        now = now._replace(keeps_its_set=now.keeps_its_set & ~starts_anew)
        is_comparable = before.keeps_its_set & now.keeps_its_set & now.is_exact
        converged = is_comparable & accuracy.has_converged(now.errors, before.errors, tol)
        has_failed = ~now.verdict.is_solved | ~(now.errors.length <= _LONGEST)
        has_failed |= is_comparable & accuracy.is_hopeless(now.errors, before.errors)
        return Finish(now, was.steps + 1, converged & ~has_failed, has_failed)

    start = Finish(old.last._replace(following=first, keeps_its_set=no), jnp.int32(0), no, no)
    return iterate_long_steps(
        step, start, lambda now: now.is_minimiser | now.has_failed | (now.steps >= most_steps)
    )
