"""The public `factor`: factors the KKT matrix once, for many solves."""

import dataclasses
from typing import Any

import equinox as eqx
from jax import lax

from .._backend.dispatch import as_one_program, without_derivatives
from .._backend.plan import Plan
from .._backend.platforms import Variants, possible, with_variant
from .._checked.factorization import Factorization, factorize
from .._checked.linear_solve import assemble
from .._inequalities.relaxation import StoredRelaxation, reuse_or_relax
from .._kkt.assembly import Sizes, of_one_dtype
from .._kkt.lifting import Lifted
from .._kkt.method_choice import Method, Plans, choose_plan
from .._problem.problem import Problem, check_single, layout_of
from .._problem.tolerances import RankTolerances, Tolerance


class BoundedFactorization(eqx.Module):
    """The result of `factor` if there are bounds. Its fields are not part of the interface."""

    stored: StoredRelaxation | Variants
    sizes: Sizes

    def __repr__(self) -> str:
        return f"BoundedFactorization(horizon={self.sizes.N})"


def factor(
    problem: Problem, method: Method = "auto", *, rank_tol: Tolerance | None = None
) -> Factorization | BoundedFactorization:
    """Factor once, for `solve(..., factorization=...)` with new values of the vectors and bounds.

    Such a solve has correct derivatives in every field. This function itself is not differentiated.
    With bounds, a solve factors again only up to the last stage at which a bound is active.
    """
    check_single(problem)
    problem = Lifted.of(of_one_dtype(lax.stop_gradient(problem))).problem
    tolerances = RankTolerances.read(rank_tol, problem.A.dtype)
    # The result can be a loop's carry, so its pytree structure must depend on the sizes alone: it
    # holds factors for every platform, whatever the mesh, and stores each stage separately.
    plans = choose_plan(problem, method, looped=True, in_any_context=True)
    found = _factor(problem, plans, tolerances)
    if layout_of(problem) is not None:
        return BoundedFactorization(found, Sizes.of(problem))
    if isinstance(found, Variants):
        found = dataclasses.replace(found.accelerator, for_cpu=found.cpu)
    return dataclasses.replace(found, sizes=Sizes.of(problem))


@as_one_program
def _factor(problem: Problem, plans: Plans, tolerances: RankTolerances) -> Any:
    def one(plan: Plan) -> tuple[Factorization | StoredRelaxation, None]:
        matrices = assemble(problem, plan)[0]
        if layout_of(problem) is None:
            return plan.written_out(plan.call(factorize, matrices, tolerances)), None
        relaxation = plan.call(reuse_or_relax, (matrices, tolerances, None))
        return StoredRelaxation(matrices, relaxation), None

    return with_variant(one, plans)[0]


def _variants(factorization: Factorization | BoundedFactorization) -> Any:
    if isinstance(factorization, BoundedFactorization):
        return factorization.stored
    own = dataclasses.replace(factorization, sizes=None, for_cpu=None)
    return own if factorization.for_cpu is None else Variants(factorization.for_cpu, own)


def unwrap(factorization: Factorization | BoundedFactorization, problem: Problem) -> Any:
    """Check a factorization's sizes and dtype, and return its factors for the platforms in use."""
    if not isinstance(factorization, Factorization | BoundedFactorization):
        raise TypeError(
            f"factorization must come from clqr_jax.factor, got {type(factorization).__name__}."
        )
    found = _variants(without_derivatives(factorization))
    one = found.cpu if isinstance(found, Variants) else found
    scaled = one.relaxation.scaled if isinstance(one, StoredRelaxation) else one.scaled
    given = factorization.sizes, scaled.system.stages.columns.dtype.name
    expected = Sizes.of(problem), problem.A.dtype.name
    if given != expected or scaled.D.ndim != 2:
        raise ValueError(
            f"factorization belongs to another problem, or to a batch: its sizes, bounds and dtype "
            f"are {given}, expected {expected}."
        )
    if not isinstance(found, Variants) or len(kinds := possible(problem)) == 2:
        return found
    return getattr(found, kinds[0])
