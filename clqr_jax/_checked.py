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
from ._substitute import substitute, substitute_sharing_work
from ._tolerances import error_as_residual, precision

_STEPS = 10


class _Request(NamedTuple):
    """What is asked of a factorization."""

    data: Vector  # in the problem's own units
    tol: Float[Array, ""]
    distrusted: Bool[Array, ""]  # elimination's answer does not count, even if it passes
    derivative: Bool[Array, ""]
    needless: Bool[Array, ""]  # the answer will be discarded

    def trusts(self, f: Factorization) -> Bool[Array, ""]:
        """Whether elimination's pivots vouch for a convex cost."""
        return (f.factors.margin > precision(self.tol.dtype).curvature) & ~self.distrusted


class _FirstPass(NamedTuple):
    """Elimination's answer after the quick check."""

    outcome: Outcome
    doubtful: Bool[Array, ""]
    absurd_at: Int[Array, ""]
    scales: tuple[Array, Array]

    def target(self, f: Factorization, request: _Request) -> Target:
        """Return the scaled equations."""
        return Target(f.system, request.data * f.D, *self.scales)


def _first_pass(f: Factorization, request: _Request) -> _FirstPass:
    target, tol = Target.of(f.system, request.data * f.D, request.derivative), request.tol
    z = substitute_sharing_work(f.factors, target.data, f.plan)
    quick = quick_check(target, Candidate.of(target, z))
    passed = request.trusts(f) & (quick <= jnp.minimum(precision(tol.dtype).clean, tol))
    return _FirstPass(
        outcome=Outcome(z, quick, jnp.int32(Status.SOLVED), jnp.int32(-1), jnp.zeros_like(tol)),
        doubtful=~passed & ~request.needless,
        absurd_at=jnp.where(request.derivative, -1, absurd_stage(f.D, request.data, f.plan)),
        scales=(target.reach, target.least),
    )


def _not_finite_stage(system: System, data: Vector) -> Int[Array, ""]:
    """Return the first stage whose data hold NaN or inf, or -1."""

    def spoilt(parts: tuple[Array, ...]) -> Array:
        return ~jnp.isfinite(largest(*parts))

    at_end = spoilt((system.Q_N, system.E_N, data.last))
    stage = system.plan.first(spoilt, (system.stages.columns, data.table), at_end)
    return jnp.where(spoilt((data.initial,)), 0, stage)


def _refined(
    f: Factorization, request: _Request, first: _FirstPass
) -> tuple[Outcome, Bool[Array, ""], Evidence]:
    """Refine elimination's answer. Return it, whether it needs the rescue, and what was seen."""
    target, tol, limits = first.target(f, request), request.tol, precision(request.tol.dtype)
    # NaN or inf anywhere in the data spoils the residual, so only now is it looked for.
    bad_stage = _not_finite_stage(target.system, target.data)
    wanted = first.doubtful & (first.absurd_at < 0) & (bad_stage < 0)
    correct = functools.partial(substitute, f.factors)
    found = refine(target, correct, first.outcome.z, tol, _STEPS, wanted)
    # Exact equations whose answer trembles are ill-conditioned; a penalty would only hide it.
    trembling = (found.backward_error <= 16 * limits.eps) & (found.error < limits.tremor)
    refused = request.trusts(f) & trembling & (found.merit > tol)
    status = jnp.int32(jnp.where(refused, Status.INACCURATE, Status.SOLVED))
    status = jnp.where(bad_stage < 0, status, Status.NOT_FINITE)
    refined = Outcome(found.candidate.z, found.merit, status, bad_stage, jnp.zeros_like(tol))
    seen = Evidence(
        violated=violated_stage(target, found.candidate, tol),
        settled=error_as_residual(found.error) <= tol,
        concave=f.factors.margin < -limits.curvature,
    )
    return refined, wanted & ~refused & ~(request.trusts(f) & (found.merit <= tol)), seen


def _rescued(
    f: Factorization, request: _Request, first: _FirstPass, second: tuple[Outcome, Array, Evidence]
) -> Outcome:
    refined, needed, seen = second
    outcome = rescue(first.target(f, request), request.tol, needed, seen, request.derivative)
    # Where only convexity was in doubt, the answer with exact constraints is the better.
    keep = (refined.residual <= request.tol) & (outcome.weight > 0) & ~seen.concave
    # A derivative along a perturbation that leaves the feasible set has no solution.
    # Elimination's answer to it is still linear in the perturbation, so that is kept.
    keep |= request.derivative & (outcome.status != Status.SOLVED)
    return select(keep & ~request.distrusted, refined, outcome)


def _solve(f: Factorization, request: _Request) -> tuple[Outcome, Int[Array, ""]]:
    """Return the outcome in scaled unknowns, and the stage of an absurd row."""
    fused = f.plan.fused
    first = fused(_first_pass)(f, request)

    def look_closer() -> Outcome:
        second = refined, failed, _ = fused(_refined)(f, request, first)
        return when(failed, lambda: fused(_rescued)(f, request, first, second), refined)

    return when(first.doubtful, look_closer, first.outcome), first.absurd_at


def _report(
    system: System, D: Vector, data: Vector, outcome: Outcome, absurd_at: Array
) -> tuple[Outcome, Array]:
    absurd = (absurd_at >= 0) & (outcome.status != Status.NOT_FINITE)
    status = jnp.where(absurd, Status.INFEASIBLE, outcome.status)
    found = outcome.z * D, objective(system, data * D, outcome.z)
    z, cost = select(status == Status.SOLVED, found, jax.tree.map(jnp.zeros_like, found))
    stage = jnp.where(absurd, absurd_at, outcome.stage)
    return Outcome(z, jnp.where(absurd, 1, outcome.residual), status, stage, outcome.weight), cost


def _primal(
    given: Factorization | Unfactored, data: Vector, tol: Array, stale: Array
) -> tuple[Factorization, tuple[Outcome, Array]]:
    f, no = given.factor() if isinstance(given, Unfactored) else given, jnp.array(False)
    found = _solve(f, _Request(data, tol, distrusted=stale, derivative=no, needless=no))
    return f, f.plan.fused(_report)(f.system, f.D, data, *found)


def _derivative(
    f: Factorization, drive: Vector, tol: Array, failed: Array, rescued: Array
) -> tuple[None, Vector]:
    request = _Request(drive, tol, distrusted=rescued, derivative=jnp.array(True), needless=failed)
    return None, select(failed, drive.filled(0), _solve(f, request)[0].z * f.D)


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
