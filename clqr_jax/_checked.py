"""A solve of the KKT system that can be trusted: substitute, check, refine, rescue."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._devices import vary_together
from ._factor import Factorization, Unfactored
from ._kkt import System, Vector, objective
from ._loops import select, when
from ._magnitudes import largest
from ._refine import Candidate, Target, quick_check, refine, violated_stage
from ._rescue import Evidence, Outcome, rescue
from ._scaling import absurd_stage
from ._status import Status
from ._substitute import Factors, substitute, substitute_sharing_work
from ._tolerances import error_as_residual, precision

_STEPS = 10


def _not_finite_stage(system: System, data: Vector) -> Int[Array, ""]:
    """Return the first stage whose data hold NaN or inf, or -1."""

    def spoilt(parts: tuple[Array, ...]) -> Array:
        return ~jnp.isfinite(largest(*parts))

    at_end = spoilt((system.Q_N, system.E_N, data.last))
    stage = system.plan.first(spoilt, (system.stages.columns, data.table), at_end)
    return jnp.where(spoilt((data.initial,)), 0, stage)


class _Request(NamedTuple):
    """What is asked of a solve, beside its equations."""

    tol: Float[Array, ""]
    hopeless: Bool[Array, ""]  # only find out whether the data are finite
    distrusted: Bool[Array, ""]  # elimination's answer does not count, even if it passes
    derivative: Bool[Array, ""]


def _trusted(factors: Factors, request: _Request) -> Bool[Array, ""]:
    return (factors.margin > precision(request.tol.dtype).curvature) & ~request.distrusted


def _refined(
    target: Target, factors: Factors, z: Vector, doubtful: Array, request: _Request
) -> tuple[Outcome, Bool[Array, ""], Evidence]:
    """Refine elimination's answer. Return it, whether it needs the rescue, and what was seen."""
    tol, limits, trusted = request.tol, precision(request.tol.dtype), _trusted(factors, request)
    # NaN or inf anywhere in the data spoils the residual, so only now is it looked for.
    bad_stage = _not_finite_stage(target.system, target.data)
    wanted = doubtful & ~request.hopeless & (bad_stage < 0)
    found = refine(target, functools.partial(substitute, factors), z, tol, _STEPS, wanted)
    # Exact equations whose answer trembles are ill-conditioned; a penalty would only hide it.
    trembling = (found.backward_error <= 16 * limits.eps) & (found.error < limits.tremor)
    refused = trusted & trembling & (found.merit > tol)
    status = jnp.int32(jnp.where(refused, Status.INACCURATE, Status.SOLVED))
    status = jnp.where(bad_stage < 0, status, Status.NOT_FINITE)
    refined = Outcome(found.candidate.z, found.merit, status, bad_stage, jnp.zeros_like(tol))
    seen = Evidence(
        violated=violated_stage(target, found.candidate, tol),
        settled=error_as_residual(found.error) <= tol,
        concave=factors.margin < -limits.curvature,
    )
    return refined, wanted & ~refused & ~(trusted & (found.merit <= tol)), seen


def _rescued(
    target: Target, refined: Outcome, needed: Array, seen: Evidence, request: _Request
) -> Outcome:
    tol, _, distrusted, derivative = request
    outcome = rescue(target, tol, needed, seen, derivative)
    # Where only convexity was in doubt, the answer with exact constraints is the better.
    keep = (refined.residual <= tol) & (outcome.weight > 0) & ~distrusted & ~seen.concave
    # A derivative along a perturbation that leaves the feasible set has no solution.
    # Elimination's answer to it is still linear in the perturbation, so that is kept.
    keep |= derivative & ~distrusted & (outcome.status != Status.SOLVED)
    return select(keep, refined, outcome)


def _first_pass(
    f: Factorization, given: Vector, request: _Request
) -> tuple[Vector, tuple[Array, Array], Outcome, Bool[Array, ""], Int[Array, ""]]:
    """Scale the data, substitute and check.

    Returns the data and the scales of the `Target`, the outcome, whether that is in doubt, and
    the stage of an absurd row.
    """
    data, tol = given * f.D, request.tol
    z = substitute_sharing_work(f.factors, data, f.plan)
    target = Target.of(f.system, data, request.derivative)
    quick = quick_check(target, Candidate.of(target, z))
    passed = _trusted(f.factors, request) & (quick <= jnp.minimum(precision(tol.dtype).clean, tol))
    outcome = Outcome(z, quick, jnp.int32(Status.SOLVED), jnp.int32(-1), jnp.zeros_like(tol))
    doubtful = ~passed & ~(request.hopeless & request.derivative)
    absurd_at = jnp.where(request.derivative, -1, absurd_stage(f.D, given, f.plan))
    return data, (target.reach, target.least), outcome, doubtful, absurd_at


def _solve(f: Factorization, given: Vector, request: _Request) -> tuple[Vector, Outcome, Array]:
    """Return the scaled data, the outcome in scaled unknowns, and the stage of an absurd row."""
    fused = f.plan.fused
    data, scales, first, doubtful, absurd_at = fused(_first_pass)(f, given, request)
    target = Target(f.system, data, *scales)

    def look_closer() -> Outcome:
        asked = request._replace(hopeless=request.hopeless | (absurd_at >= 0))
        refined, failed, seen = fused(_refined)(target, f.factors, first.z, doubtful, asked)
        return when(failed, lambda: fused(_rescued)(target, refined, failed, seen, asked), refined)

    return data, when(doubtful, look_closer, first), absurd_at


def _report(
    system: System, D: Vector, data: Vector, outcome: Outcome, absurd_at: Array
) -> tuple[Outcome, Array]:
    absurd = (absurd_at >= 0) & (outcome.status != Status.NOT_FINITE)
    status = jnp.where(absurd, Status.INFEASIBLE, outcome.status)
    found = outcome.z * D, objective(system, data, outcome.z)
    z, cost = select(status == Status.SOLVED, found, jax.tree.map(jnp.zeros_like, found))
    stage = jnp.where(absurd, absurd_at, outcome.stage)
    return Outcome(z, jnp.where(absurd, 1, outcome.residual), status, stage, outcome.weight), cost


def _primal(
    given: Factorization | Unfactored, data: Vector, tol: Array, stale: Array
) -> tuple[Factorization, tuple[Outcome, Array]]:
    f = given.factor() if isinstance(given, Unfactored) else given
    found = _solve(f, data, _Request(tol, jnp.array(False), stale, jnp.array(False)))
    return f, f.plan.fused(_report)(f.system, f.D, *found)


def _derivative(
    f: Factorization, drive: Vector, tol: Array, failed: Array, rescued: Array
) -> tuple[None, Vector]:
    outcome = _solve(f, drive, _Request(tol, failed, rescued, jnp.array(True)))[1]
    return None, select(failed, drive.filled(0), outcome.z * f.D)


def solve_primal(
    given: Factorization | Unfactored, data: Vector, tol: Float[Array, ""], stale: Bool[Array, ""]
) -> tuple[Factorization, tuple[Outcome, Float[Array, ""]]]:
    """Solve K z + data = 0. Return the factors, the outcome and the objective, 0 on failure."""
    return given.plan.unbatched(_primal)(*vary_together((given, data, tol, stale)))


def solve_derivative(
    f: Factorization, drive: Vector, tol: Float[Array, ""], primal: Outcome
) -> Vector:
    """Solve K dz + drive = 0 by the path that gave the `primal` outcome; zero if that failed."""
    path = primal.status != Status.SOLVED, primal.weight > 0
    return f.plan.unbatched(_derivative)(*vary_together((f, drive, tol, *path)))[1]
