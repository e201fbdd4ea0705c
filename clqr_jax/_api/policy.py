"""Constraint-aware affine feedback, taken from the factorization that `solve` uses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._accuracy import regularised
from .._accuracy.answer import assemble, stage_of
from .._accuracy.factorization import Factorization, factorize
from .._accuracy.safeguard import Outcome, Posed, pose, rescue_weight, solve_checked
from .._accuracy.scaling import Scaled
from .._accuracy.verdict import ELIMINATION, Request
from .._backend.control import Scalar, select, stepwise, when
from .._backend.float_bits import is_zero, scale, unscale
from .._backend.plan import Plan
from .._backend.products import dot, mul
from .._derivatives.implicit import refuse_derivatives
from .._method.substitution import Factors, domain_offsets
from .._model.assembly import Data, Matrices, Sizes, of_one_dtype
from .._model.planning import Method, choose_plan
from .._model.problem import Problem, check_single
from .._model.status import Status, raise_on_failure
from .._model.tolerances import RankTolerances, Tolerance, acceptance


class Policy(eqx.Module):
    """u = K_i x + k_i, optimal from every x in the feasible domain of stage i.

    Unless `ok`, the gains are zero and `status` says why.
    """

    K: Float[Array, "N m n"]
    k: Float[Array, "N m"]
    status: Int[Array, ""]
    failed_stage: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED

    def __call__(self, i: ArrayLike, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """Return the control at stage i in state x."""
        return dot(self.K[i], x) + self.k[i]


def policy(
    problem: Problem,
    method: Method = "auto",
    *,
    throw: bool = True,
    rank_tol: Tolerance | None = None,
    tol: Tolerance | None = None,
) -> Policy:
    """Return the optimal feedback law. `x0` need not be feasible; the options are `solve`'s."""
    check_single(problem)
    problem = of_one_dtype(refuse_derivatives(problem))
    tolerances = RankTolerances.read(rank_tol, problem.A.dtype), acceptance(tol, problem.A.dtype)
    result = _policy(problem, choose_plan(problem, method), *tolerances)
    return raise_on_failure(result, result.status, result.failed_stage) if throw else result


def _from_generic_start(factors: Factors, posed: Posed) -> Posed:
    """Put in a feasible x0 that excites every mode, at the scale of the other data."""
    records = factors.records
    H, h = records.H_next[0], domain_offsets(records, factors.plan, posed.table)[0]
    x = np.sin(np.arange(1, H.shape[1] + 1) ** 2).astype(H.dtype)
    parts = posed.parts._replace(x0=x - mul(mul(H, x) + h, H))
    return posed._replace(parts=parts, table=parts.table(records.dynamics.shape[2]))


def _gains(f: Factorization, solver: Scalar) -> Float[Array, "slots m n"]:
    def from_rescue() -> Array:
        weight = rescue_weight(solver, f.scaled.system.stages.columns.dtype)
        return f.plan.compiled(regularised.feedback)(f.scaled.system, weight)

    return when(solver > ELIMINATION, from_rescue, f.factors.minimisers.K)


def _law(scaled: Scaled, beta: Array, K: Array, outcome: Outcome) -> Policy:
    """Return the law through the checked trajectory, with an entry for every slot."""
    m, d = scaled.system.stages.m, scaled.system.stages.d
    k = outcome.z[:, :m] - jnp.sum(K * outcome.z[:, None, m:d], axis=2)
    unit_u, unit_x = scaled.D[:, :m], scaled.D[:, m:d]
    K = scale(K, unit_u[..., None] + jnp.where(is_zero(unit_x), unit_x, -unit_x)[:, None])
    gains = K, unscale(k, unit_u + beta)
    K, k = (jnp.where(outcome.status == Status.SOLVED, gain, 0) for gain in gains)
    return Policy(K, k, outcome.status, stage_of(outcome.slot))


def _find(given: tuple[Matrices, RankTolerances], data: Data, tol: Scalar) -> tuple[None, Policy]:
    f = factorize(*given)
    posed = f.plan.compiled(_from_generic_start)(f.factors, pose(f, data, tol))
    # Refinement mends a trajectory but not the gains, so these are judged by their own rollout.
    outcome = solve_checked(f, posed, Request(unrefined=np.True_), rescue=True)
    K = _gains(f, select(outcome.status == Status.SOLVED, outcome.solver, ELIMINATION))
    return None, f.plan.compiled(_law)(f.scaled, posed.parts.beta, K, outcome)


@jax.jit
def _present(law: Policy, sizes: Sizes) -> Policy:
    return Policy(law.K[1 : sizes.N + 1], law.k[1 : sizes.N + 1], law.status, law.failed_stage)


@stepwise
def _policy(problem: Problem, plan: Plan, tolerances: RankTolerances, tol: Scalar) -> Policy:
    matrices, data = assemble(problem, plan)
    data = data._replace(x0=np.zeros(data.x0.shape, data.x0.dtype))
    return _present(plan.unbatched(_find, (matrices, tolerances), data, tol)[1], Sizes.of(problem))
