"""Computes each stage's feasible states, with their offsets and in the problem's own units."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._backend.control import when
from .._backend.dense import orthonormalise, projector_basis, triangularise
from .._backend.dispatch import as_one_program
from .._backend.float_bits import exp, largest, unscale
from .._backend.plan import Plan
from .._backend.platforms import with_variant
from .._backend.products import dot, mul, positive_or
from .._backend.sharding import vary_together
from .._checked.factorization import eliminate
from .._checked.scaling import equilibrate, scale_data
from .._kkt.assembly import KKTVector, Matrices, data_of, of_one_dtype
from .._kkt.method_choice import Method, Plans, choose_plan
from .._kkt.system import Row, Stage, System, split_row
from .._method import sequential
from .._method.elimination import Elimination, StageRecord, offsets
from .._method.relation import satisfies
from .._method.substitution import domain_offsets
from .._problem.fields import read_arrays
from .._problem.problem import Problem, given_start, refuse
from .._problem.raising import refuse_derivatives
from .._problem.tolerances import RankTolerances, Tolerance, precision


class FeasibleDomains(eqx.Module):
    """For each stage, the states from which the rest of the horizon is feasible:

        X_i = {x : H_i x + h_i = 0} = {T_i z + t_i}.

    The rows of H_i and the columns of T_i are orthonormal, followed by zeros; t_i is the point
    nearest to the origin. An empty domain has dimension -1, and its other fields then describe
    a consistent subset of its equations.
    """

    H: Float[Array, "N+1 n n"]
    h: Float[Array, "N+1 n"]
    T: Float[Array, "N+1 n n"]
    t: Float[Array, "N+1 n"]
    dimension: Int[Array, " N+1"]
    magnitude: Float[Array, ""]  # the states' typical size; anything far smaller is rounding error

    @property
    def is_empty(self) -> Bool[Array, ""]:
        """Whether no initial state is feasible. For each stage, test `dimension < 0`."""
        return self.dimension[..., 0] < 0

    def contains(self, i: ArrayLike, x: ArrayLike, *, tol: Tolerance | None = None) -> Array:
        """Whether x lies in the domain of stage i, up to a relative `tol`."""
        point = self._read(i, x)
        inside = satisfies(self.H[i], self.h[i], point, self.magnitude, tol)
        return inside & (self.dimension[i] >= 0)

    def project(self, i: ArrayLike, x: ArrayLike) -> Float[Array, " n"]:
        """Return the point of stage i's domain that is nearest to x."""
        point = self._read(i, x)
        return point - dot(dot(self.H[i], point) + self.h[i], self.H[i])

    def _read(self, i: ArrayLike, x: ArrayLike) -> Float[Array, " n"]:
        if self.h.ndim != 2:
            raise ValueError("These are the domains of a batch; call the method under jax.vmap.")
        (stages, n), point = self.h.shape, read_arrays({"x": x})["x"]
        if np.ndim(i) or not isinstance(i, jax.core.Tracer) and not -stages <= int(i) < stages:  # type: ignore[arg-type]
            raise IndexError(f"i is {i}, expected one stage from 0 to {stages - 1}.")
        if point.shape != (n,):
            raise ValueError(f"x has shape {point.shape}, expected {(n,)}.")
        return point


def feasible_domains(
    problem: Problem, method: Method = "auto", *, rank_tol: Tolerance | None = None
) -> FeasibleDomains:
    """Find the feasible states of every stage. They do not depend on `x0`."""
    refuse(problem, "feasible_domains", "bounds", "softness")
    if problem.x0 is None:
        problem = problem.replace(x0=np.zeros(len(problem.q_N), int))
    return _domains_alone(*read_arguments("feasible_domains", problem, method, rank_tol))


def read_arguments(
    caller: str, problem: Problem, method: Method, rank_tol: Tolerance | None
) -> tuple[Problem, Plans, RankTolerances]:
    problem = of_one_dtype(refuse_derivatives(caller, problem))
    plans = choose_plan(problem, method, looped=False)
    return problem, plans, RankTolerances.read(rank_tol, problem.A.dtype)


class FeasibleControls(NamedTuple):
    domains: FeasibleDomains
    Y: Float[Array, "N m n"]  # the feasible controls are u = Y x + Z v + y, in the problem's units
    directions: Float[Array, "N m m"]  # its rows span the range of Z
    y: Float[Array, "N m"]


def _is_contradictory(
    stage: Stage, record: StageRecord, row: Row, t: Array, h_next: Array, magnitude: Array
) -> Bool[Array, ""]:
    """Whether the minimum-norm control at the state t violates a row that elimination dropped."""
    m, n = stage.m, stage.n
    c, own = jnp.split(row[stage.d :] + mul(stage.constraints[:, m:], t), [n])
    u = offsets(record, h_next, c, own).y
    inherited = mul(record.H_next, mul(stage.dynamics[:, :m], u) + c) + h_next
    miss = largest(mul(stage.rows[:, :m], u) + own, inherited)
    return ~(miss <= precision(miss.dtype).accept * largest(t, u, h_next, magnitude))


def _in_own_units(H: Array, h: Array, units: Array) -> tuple[Array, Array, Array, Array]:
    """Unscale a domain's equations to H, h, T and t. A padded state (unit 0) is fixed at 0."""
    n = len(units)
    rows = H / positive_or(units, jnp.inf)[None]
    # Very uneven units make the rows nearly parallel. Householder QR separates them accurately.
    equations = triangularise(jnp.hstack([rows, h[:, None]]), n, 0, 0).pivots
    equations /= positive_or(jax.vmap(largest)(equations[:, :n]), 1)[:, None]
    padded = jnp.where((units == 0)[:, None], jnp.eye(n, n + 1, dtype=H.dtype), 0)
    basis = orthonormalise(jnp.vstack([equations, padded]), n, 0.0).basis(n)
    H, h = basis[:, :n], basis[:, n]
    return H, h, projector_basis(jnp.eye(n, dtype=H.dtype) - mul(H.T, H)).T, -mul(h, H)


def find_domains(problem: Problem, plans: Plans, tolerances: RankTolerances) -> FeasibleControls:
    """Eliminate the constraints. The cost is used only to choose the scaling."""
    return with_variant(lambda plan: (None, _by_plan(problem, plan, tolerances)), plans)[1]


def _consistent_eliminations(system: System, tolerances: RankTolerances) -> Elimination:
    """Eliminate by the system's method, or stage by stage if neighbours disagree on a domain."""
    found, agree = eliminate(system, tolerances)
    if not system.plan.parallel:
        return found
    return when(~agree, lambda: sequential.eliminate_all(system, tolerances)[0], found)


def _by_plan(problem: Problem, plan: Plan, tolerances: RankTolerances) -> FeasibleControls:
    problem, tolerances = vary_together((problem, tolerances))
    scaled = equilibrate(Matrices.of(problem, plan))
    eliminations = _consistent_eliminations(scaled.system, tolerances)
    stages, records, dtype = scaled.system.stages, eliminations.record, problem.A.dtype
    m, n, d = stages.m, stages.n, stages.d
    given = jnp.where(stages.is_primal[None], 0, data_of(problem, plan).table)
    data = scale_data(scaled, KKTVector(given, jnp.zeros_like(problem.q_N)))
    h_next = domain_offsets(records, plan, data.shared)
    H, h = records.H_next[:-1], h_next[:-1]

    magnitude, each = largest(data.shared), jax.vmap(mul)
    own: tuple[Stage, StageRecord, Row] = jax.tree.map(
        lambda a: a[1:], (stages, records, data.shared)
    )
    contradictory = jax.vmap(_is_contradictory, (0, 0, 0, 0, 0, None))(
        *own, -each(h, H), h_next[1:], magnitude
    )
    stage = jnp.arange(len(H), dtype=np.int32)
    last_empty = jnp.maximum(
        jnp.max(jnp.where(contradictory, stage, -1)), data.flaws.contradictory - 1
    )

    def restored(vector: Array) -> Array:
        return unscale(vector, jnp.broadcast_to(data.beta, vector.shape))

    unit_u, unit_x = jnp.split(exp(scaled.D[1:, :d], dtype), [m], axis=1)
    H, h, T, t = jax.vmap(_in_own_units)(H, h, unit_x)
    dimension = jnp.sum(jnp.any(T != 0, axis=1), axis=1, dtype=np.int32)
    least = restored(magnitude * jnp.min(positive_or(unit_x, jnp.inf)))
    size = largest(given_start(problem), problem.c, least)
    domains = FeasibleDomains(
        H, restored(h), T, restored(t), jnp.where(stage <= last_empty, -1, dimension), size
    )

    y = jax.vmap(offsets)(records, h_next, *split_row(data.shared, n, d)[1:]).y[1:-1]
    free, Y = jnp.split(eliminations.controls[1:-1], [m], axis=2)
    unit_u = unit_u[:-1]
    Y = unit_u[..., None] * Y / positive_or(unit_x[:-1], jnp.inf)[:, None]
    directions = jax.vmap(projector_basis)(free) * unit_u[:, None]
    return FeasibleControls(domains, Y, directions, restored(unit_u * y))


@as_one_program
def _domains_alone(problem: Problem, plans: Plans, tolerances: RankTolerances) -> FeasibleDomains:
    return find_domains(problem, plans, tolerances).domains  # XLA drops the unused controls.
