"""What happens when elimination fails its check: solve another way, or find out why not.

The rescue climbs a ladder of penalty weights. Two rungs look for a proof of infeasibility; the
others refine against the true KKT equations. It is sequential for both methods.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import _penalty
from ._certificate import Certificate
from ._dense import positive_or
from ._kkt import System, Vector
from ._loops import select, until_done
from ._magnitudes import largest
from ._penalty import PenaltyFactors
from ._refine import Iterate, Target, refine
from ._status import Status
from ._tolerances import precision

# √ρ = eps ** -exponent. After the usual weight come a probe for the most nearly feasible
# trajectory, the proof of infeasibility, a heavier weight for barely controllable plants, and a
# lighter one for indefinite costs.
_EXPONENTS = (0.5, 0.6, 0.85, 0.69, 0.35)
_USUAL, _PROBE, _PROOF, _HEAVY, _LIGHT = range(5)
_STEPS = 20
_DEFINITE, _FLAT, _CONCAVE, _UNKNOWN = range(4)


class Outcome(NamedTuple):
    """A solution and the verdict on it."""

    z: Vector
    residual: Float[Array, ""]
    status: Int[Array, ""]
    stage: Int[Array, ""]
    weight: Float[Array, ""]  # √ρ of the rescue that found z; 0 if elimination did


class Evidence(NamedTuple):
    """What elimination saw before it failed."""

    violated: Int[Array, ""]  # the last stage whose constraints did not hold, or -1
    settled: Bool[Array, ""]  # its corrections died out, so that violation was no rounding error
    concave: Bool[Array, ""]  # it met clearly negative curvature


class _Search(NamedTuple):
    """What the rungs so far have shown."""

    best: Outcome  # of the rungs that found the cost definite
    stalled_at: Float[Array, ""]  # its backward error, if that alone keeps it from passing
    nearest: Float[Array, ""]  # the size of the most nearly feasible trajectory
    infeasible: Bool[Array, ""]
    curvature: Int[Array, ""]  # the mildest verdict of any rung
    curvature_stage: Int[Array, ""]
    confirmed: Bool[Array, ""]  # a rung found negative curvature and still solved the equations
    done: Bool[Array, ""]


def usual_weight(system: System) -> Float[Array, ""]:
    """Return √ρ of the first rung: more where some costs far exceed the typical."""
    stiffest = system.plan.max(lambda s: largest(s.cost), system.stages, largest(system.Q_N))
    return jnp.maximum(stiffest, 1) ** 0.25 * precision(stiffest.dtype).eps ** -_EXPONENTS[_USUAL]


def _after_proof(search: _Search, found: Certificate, seen: Evidence, tol: Array) -> _Search:
    """Take in a certificate. A slight contradiction does not end the search: `tol` may allow it."""
    infeasible = found.proves(search.nearest, (seen.violated >= 0) & seen.settled)
    return search._replace(infeasible=infeasible, done=infeasible & (found.gap > jnp.sqrt(tol)))


def _after_solve(
    search: _Search, factors: PenaltyFactors, found: Iterate, heavy: Array, tol: Array
) -> _Search:
    """Take in one rung's answer and its verdict on the curvature.

    A light penalty stalls unseen on a direction too weak for it, with small corrections and a
    small residual. So it must reach rounding level, unless the heavy one leaves the same
    residual, which shows that the rows themselves disagree by that much.
    """
    negative, flat = factors.concave_at >= 0, factors.flat_at >= 0
    curvature = jnp.int32(jnp.where(negative, _CONCAVE, jnp.where(flat, _FLAT, _DEFINITE)))
    stage = jnp.where(negative, factors.concave_at, factors.flat_at)

    strictness = jnp.where(heavy, 1, jnp.clip(tol / (32 * precision(tol.dtype).eps), 1, 1e4))
    merit = jnp.minimum(jnp.maximum(found.merit, strictness * found.backward_error), 1)
    vouched = heavy & (jnp.abs(found.backward_error - search.stalled_at) < search.stalled_at / 2)
    earlier = search.best._replace(
        residual=jnp.where(vouched, search.stalled_at, search.best.residual)
    )
    better = (curvature == _DEFINITE) & (merit < earlier.residual) & ~vouched
    this = earlier._replace(z=found.candidate.z, residual=merit, weight=factors.weight)
    best = select(better, this, earlier)
    return search._replace(
        best=best,
        stalled_at=jnp.where(better & (found.merit <= tol), found.backward_error, 0),
        curvature=jnp.minimum(curvature, search.curvature),
        curvature_stage=jnp.where(curvature < search.curvature, stage, search.curvature_stage),
        confirmed=search.confirmed | negative & (merit <= tol),
        done=best.residual <= tol,
    )


def _verdict(search: _Search, tol: Array, seen: Evidence) -> Outcome:
    not_convex = (search.curvature == _CONCAVE) & (search.confirmed | seen.concave)
    cases: list[tuple[Array, Status, Array | int]] = [
        (search.best.residual <= tol, Status.SOLVED, -1),
        (search.infeasible & ~search.confirmed, Status.INFEASIBLE, seen.violated),
        (not_convex, Status.NOT_CONVEX, search.curvature_stage),
        (search.curvature == _FLAT, Status.SINGULAR, search.curvature_stage),
    ]
    status, stage = jnp.int32(Status.INACCURATE), jnp.int32(-1)
    for applies, its_status, its_stage in reversed(cases):
        status, stage = jnp.where(applies, its_status, status), jnp.where(applies, its_stage, stage)
    return search.best._replace(status=status, stage=stage)


def _climb(rung: Array, search: _Search, target: Target, seen: Evidence, tol: Array) -> _Search:
    """Try one rung. A test of feasibility asks for the least feasible trajectory."""
    system, offsets = target.system, target.data.dual()
    testing = (rung == _PROBE) | (rung == _PROOF)
    size = positive_or(target.offset_size(), 1)
    offsets = jax.tree.map(lambda part: part / size, offsets)
    posed = target._replace(data=select(testing, offsets, target.data))

    weights = jnp.array([precision(tol.dtype).eps ** -power for power in _EXPONENTS], tol.dtype)
    weight = weights[rung] * jnp.where(testing, 1, usual_weight(system) / weights[_USUAL])
    factors = _penalty.factor(system, weight, unit_cost=testing)

    def correct(residual: Vector) -> Vector:
        z = _penalty.substitute(system, factors, residual)
        return select(rung == _PROOF, z.dual(), z)

    steps = jnp.where(testing, 1, _STEPS)
    found = refine(posed, correct, offsets.filled(0), tol, steps, ~search.done)
    probed = search._replace(nearest=largest(found.candidate.peaks))
    proved = _after_proof(search, Certificate.of(posed, found.candidate), seen, tol)
    tested = select(rung == _PROBE, probed, proved)
    return select(testing, tested, _after_solve(search, factors, found, rung == _HEAVY, tol))


def rescue(target: Target, tol: Array, needed: Array, seen: Evidence, derivative: Array) -> Outcome:
    """Solve by penalties, or name the failure. A derivative skips the tests of feasibility."""
    skipped = 2 * jnp.int32(derivative)

    def step(index: Array, search: _Search) -> _Search:
        return _climb(jnp.where(index == _USUAL, index, index + skipped), search, target, seen, tol)

    none, no, nil = jnp.int32(-1), jnp.array(False), jnp.zeros_like(tol)
    nothing = Outcome(target.data.filled(0), nil + 1, none, none, nil)
    start = _Search(nothing, nil, nil, no, jnp.int32(_UNKNOWN), none, no, ~needed)
    return _verdict(until_done(len(_EXPONENTS) - skipped, step, start, lambda s: s.done), tol, seen)
