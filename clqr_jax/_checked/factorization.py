"""Scales and factors the KKT matrix. Nothing here depends on the right-hand side."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.control import Flag
from .._backend.float_bits import largest
from .._backend.plan import Plan
from .._kkt.assembly import Matrices, Sizes
from .._kkt.system import System
from .._method import parallel, sequential
from .._method.elimination import Elimination, by_mask
from .._method.riccati import Minimiser, Pivots
from .._method.sequential import KnownTail
from .._method.substitution import Factors
from .._problem.tolerances import RankTolerances, Real, precision
from .scaling import ScaledSystem, equilibrate, scale_matrices


class Factorization(eqx.Module):
    """The result of `factor`. Its fields are not part of the interface."""

    scaled: ScaledSystem
    factors: Factors
    can_eliminate: Flag  # all pivots exceed rounding error, and the factors are of these matrices
    least_pivot: Real  # 0 unless all pivots are positive and the rank decisions are consistent
    dropped_weak: Flag  # a row was dropped for being small, although its terms did not cancel
    dependent_tol: Real  # `RankTolerances.dependent`
    sizes: Sizes | None = None  # None inside the solver, so that horizons can share a program
    for_cpu: "Factorization | None" = None  # the CPU's factors, if the host also has an accelerator

    @property
    def plan(self) -> Plan:
        return self.factors.plan

    def __repr__(self) -> str:
        return f"Factorization(horizon={self.sizes and self.sizes.N})"


def eliminate(
    system: System, tolerances: RankTolerances, tail: KnownTail | None = None
) -> tuple[Elimination, Flag]:
    """Eliminate every stage's constraints, and tell whether the rank decisions are consistent."""
    if len(system.last_domain) == 0:  # No row can restrict a state.
        return by_mask(system), jnp.array(True)
    if system.plan.parallel:
        return parallel.eliminate_all(system, tolerances)
    return sequential.eliminate_all(system, tolerances, tail)


def riccati_pass(
    system: System, eliminations: Elimination, tail: KnownTail | None = None
) -> tuple[Minimiser, Pivots, Flag]:
    """Minimise over the free controls, and tell whether all parts of the pass agree."""
    if system.plan.parallel:
        return parallel.minimise_all(system, eliminations)
    return sequential.minimise_all(system, eliminations, tail)


def convexity(pivots: Pivots, consistent: Flag, strict: bool = True) -> tuple[Flag, Real]:
    """Return whether the cost is convex, and the least pivot.

    Rounding errors in P propagate between stages. So with `strict`, the cost counts as convex only
    if the least pivot exceeds the rounding error of the largest terms of any stage.
    """
    inverse = largest(pivots.compliance)
    least = 1 / jnp.maximum(inverse, jnp.finfo(inverse.dtype).tiny)
    convex = least > (precision(least.dtype).rounding * largest(pivots.size) if strict else 0)
    return convex & consistent, jnp.where(consistent, least, 0)


def minimise(
    system: System, eliminations: Elimination, strict: bool = True, tail: KnownTail | None = None
) -> tuple[Factors, Flag, Real]:
    """Run the Riccati pass. Return the factors, whether the cost is convex, and the least pivot."""
    minimisers, pivots, consistent = riccati_pass(system, eliminations, tail)
    factors = Factors.of(eliminations.record, minimisers, system.plan)
    return factors, *convexity(pivots, consistent, strict)


def factorize_scaled(
    scaled: ScaledSystem, tolerances: RankTolerances, tail: KnownTail | None = None
) -> Factorization:
    """Factor a scaled system. A looped plan leaves out the stages of a known `tail`."""
    tail = tail if scaled.system.plan.looped else None
    eliminations, consistent = eliminate(scaled.system, tolerances, tail)
    factors, convex, least = minimise(scaled.system, eliminations, tail=tail)
    weak, least = jnp.any(eliminations.weak), jnp.where(consistent, least, 0)
    return Factorization(scaled, factors, convex & consistent, least, weak, tolerances.dependent)


@jax.jit
def factorize(matrices: Matrices, tolerances: RankTolerances) -> Factorization:
    return factorize_scaled(equilibrate(matrices), tolerances)


@jax.jit
def reuse(old: Factorization, matrices: Matrices) -> Factorization:
    """Pair old factors with a problem's own matrices, so that answers are checked against these.

    If the matrices differ from the factored ones, `can_eliminate` is cleared: an answer could still
    have a small residual, but that would not prove the new cost convex.
    """
    new = scale_matrices(matrices, old.scaled.D[:, : old.scaled.system.stages.d])

    def differ(pair: tuple[Array, Array]) -> Flag:
        a, b = pair
        return jnp.any(jnp.abs(a - b) > precision(a.dtype).rounding * jnp.abs(b))

    stages = old.scaled.system.stages.columns, new.system.stages.columns
    same = ~jnp.any(matrices.plan.map(differ, stages))
    return dataclasses.replace(old, scaled=new, can_eliminate=old.can_eliminate & same)
