"""One Newton step on an active set: a checked solve of the local linear-quadratic `Problem`.

The active bounds become equality rows, and `review` revises the set. So the step meets those bounds
exactly, tests the curvature on their null space, and gives the factors for derivatives.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.control import Flag, Index, select
from .._backend.float_bits import largest, most, scale, unscale
from .._backend.model_programs import per_model
from .._backend.plan import Plan
from .._checked.factorization import Factorization
from .._checked.linear_solve import SolverOptions
from .._checked.scaling import PADDING, scale_matrices
from .._checked.verdict import CheckRequest, Verdict
from .._inequalities import polish
from .._inequalities.bounded_solve import arrange, onto_bounds
from .._inequalities.newton import PrimalDual
from .._inequalities.qp import QP, both_sides, prepare
from .._inequalities.review import admissible
from .._kkt.active_set import ActiveSet, Activity
from .._kkt.assembly import Sizes, as_variables
from .._kkt.lagrangian import Variables, bounded_values, with_all_multipliers
from .._kkt.lifting import Lifting
from .._kkt.system import Table
from .._problem.functions import Functions
from .._problem.problem import Problem, given_start, limits_of
from .._problem.tolerances import RankTolerances, Real, precision
from . import convergence
from .convergence import OptimalityErrors
from .linearisation import linearise
from .local_units import scales
from .next_set import Releases, next_set

_LOOSEST_RANK_TOL = 1e-4


class NewtonSetup(NamedTuple):
    """The data that all Newton steps share. In `frame`, a free start has been lifted."""

    frame: Problem
    lifting: Lifting
    functions: Functions
    smoothing: Real | None
    plan: Plan
    options: SolverOptions
    units: Float[Array, " d"]

    @property
    def origin(self) -> Float[Array, " n"]:
        origin = self.functions.origin
        return jnp.zeros_like(self.frame.q_N) if origin is None else origin

    def from_x0(self, x: Float[Array, "N+1 n"]) -> Float[Array, "N+1 n"]:
        """Reset the initial state to x0, except for the entries that a free start leaves open."""
        x0 = given_start(self.frame)
        if self.lifting.front:
            x = x.at[1].set(jnp.where(jnp.any(self.frame.B[0] != 0, 1), x[1], x0))
        return x.at[0].set(x0)


class ActivePoint(NamedTuple):
    z: Variables
    activity: Activity


class NewtonStep(NamedTuple):
    z: Variables  # the point of linearisation; of the bounds, only `ACTIVE` ones have multipliers
    active: ActiveSet
    factorization: Factorization
    verdict: Verdict
    errors: OptimalityErrors
    keeps_its_set: Flag  # whether `following` has the same active set
    is_degenerate: Flag  # whether the active constraints were dependent, so only one is released
    is_exact: Flag  # whether it was checked to the caller's `tol`, and any barrier's model holds
    following: ActivePoint
    releases: Releases

    @property
    def iterate(self) -> ActivePoint:
        return ActivePoint(self.z, self.active.activity)


def _violation(setting: NewtonSetup, local: Problem, z: Variables) -> Real:
    """Return the largest scaled defect of the dynamics, less the rounding of the origin."""
    moved = jnp.sum(local.A * z.x[:-1, None], 2) + jnp.sum(local.B * z.u[:, None], 2) + local.c
    gaps = most(moved - z.x[1:], 0) - precision(moved.dtype).last_bits * jnp.abs(setting.origin)
    return largest(jnp.maximum(gaps, 0) / setting.units[z.u.shape[1] :])


def _relaxed(options: SolverOptions, violation: Real, is_nudged: Flag) -> SolverOptions:
    """Loosen the tolerances: rows dependent at a solution are so only up to `violation` here."""
    noise = jnp.where(violation < _LOOSEST_RANK_TOL, violation, _LOOSEST_RANK_TOL)
    noise = jnp.where(is_nudged, jnp.maximum(noise, 8 * convergence.nudge(noise.dtype)), noise)
    rank_tol = jnp.maximum(options.tolerances.pivot, noise)
    tol = jnp.clip(noise, options.tol, options.tol + precision(noise.dtype).eps ** 0.5)
    return dataclasses.replace(options, tolerances=RankTolerances(rank_tol, rank_tol), tol=tol)


def _centred_at(program: QP, z: Table, request: CheckRequest) -> polish.PolishTask:
    """Return a task of one solve, with any barrier replaced by its quadratic model at z."""
    bounds, yes = program.inequalities, jnp.array(True)
    room = jnp.where(bounds.has_barrier, bounds.distances(program.values(z)), 1)
    s = jnp.where(room > 0, room, np.nan)
    centre = PrimalDual(z, s, (0 if bounds.smoothing is None else bounds.smoothing) / s)
    return polish.PolishTask(
        request, jnp.int32(0), centre, with_barrier=yes, follows_infeasible=~yes
    )


def _active_set(local: Problem, program: QP, at: ActivePoint, smoothing: Real | None) -> ActiveSet:
    if smoothing is None:
        return ActiveSet(at.activity)
    limits, bounds = limits_of(local), program.inequalities
    room = jnp.stack([limits.upper, -limits.lower]) - both_sides(bounded_values(local, *at.z[:2]))
    room = jnp.where(bounds.bound < bounds.far, room, np.inf)
    return ActiveSet(at.activity, smoothing, jnp.where(bounds.has_barrier, room, 0))


def _nudged(setting: NewtonSetup, z: Variables) -> Variables:
    """Perturb z slightly, so that the next step shows if the curvature is sensitive to rounding."""
    share, m = jnp.asarray(convergence.nudge(z.x.dtype), z.x.dtype), z.u.shape[1]
    if setting.smoothing is not None:  # A barrier's slack may be smaller than the perturbation.
        share = jnp.where(setting.smoothing > 0, 0, share)
    x = z.x + share * (most(z.x, 0) + setting.units[m:])[None]
    return z._replace(x=x, u=z.u + share * (most(z.u, 0) + setting.units[:m])[None])


def on_its_bounds(setting: NewtonSetup, at: ActivePoint, nudged: Flag) -> ActivePoint:
    """Perturb a point if `nudged`; then put it on its active bounds, and within other hard ones."""
    moved = select(nudged, _nudged(setting, at.z), at.z)
    x = setting.from_x0(moved.x)
    x, u = onto_bounds(setting.frame, x, moved.u, at.activity, jnp.array(True))
    return at._replace(z=Variables(x, u, at.z.multipliers))


@per_model(jax.jit)
def take_step(
    setting: NewtonSetup, at: ActivePoint, releases: Releases, is_nudged: Flag, last_solver: Index
) -> NewtonStep:
    """Linearise at a point, solve on its active set, and choose the next active set."""
    frame, sizes, smoothing = setting.frame, Sizes.of(setting.frame), setting.smoothing
    local = linearise(frame, setting.functions, at.z)
    options = _relaxed(setting.options, _violation(setting, local, at.z), is_nudged)
    matrices, data, rows, limits, warm = arrange(local, setting.plan, at.z)
    scaled = scale_matrices(matrices, scales(frame, local, at.z, setting.units, setting.plan.slots))
    program = prepare(scaled, data, rows, limits, smoothing)

    logs = program.scaled.D + program.rhs.beta
    activity = admissible(program.inequalities, at.activity)
    candidate = polish.Candidate(activity, scale(warm.z, -logs))
    task = _centred_at(program, candidate.z, CheckRequest(options.tol, last_solver=last_solver))
    solved = polish.solve_on(program, options, task, candidate)
    z = jnp.where(solved.factorization.scaled.D == PADDING, 0, candidate.z)
    own = at.z._replace(multipliers=as_variables(unscale(z, logs), sizes).multipliers)

    beta, tol = program.rhs.beta, setting.options.tol
    magnitudes = convergence.magnitudes(solved, beta, z, setting.units, tol)
    errors = convergence.measure(solved, beta, z, magnitudes, setting.units, tol)
    is_strict = options.tol == tol
    distance = largest(setting.origin / setting.units[sizes.m :])
    noise = jnp.minimum(precision(tol.dtype).last_bits * (1 + distance), tol)
    following, releases = next_set(
        program, solved, z, magnitudes, errors.residual, noise, ~is_strict, releases
    )
    new = as_variables(unscale(following.z, logs), sizes)
    if sizes.bounds is not None:
        active = _active_set(local, program, ActivePoint(new, activity), smoothing)
        new = with_all_multipliers(local, new, active)
    return NewtonStep(
        own,
        _active_set(local, program, ActivePoint(own, solved.review.activity), smoothing),
        solved.factorization,
        solved.verdict,
        errors,
        keeps_its_set=following.is_same,
        is_degenerate=following.is_degenerate,
        is_exact=is_strict & polish.barrier_holds(program, task, solved.z),
        following=ActivePoint(new, following.activity),
        releases=releases,
    )
