"""The feasible domains of a problem, in its own units and with their offsets."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._assemble import data_of, of_one_dtype
from ._autodiff import refuse_derivatives
from ._dense import dot, mul, orthonormalise, positive_or, projector_basis
from ._devices import partitioned_by_compiler
from ._elimination import offsets
from ._factor import Factorization, factor
from ._fields import read_arrays
from ._kkt import Stage, prepend, split_row
from ._magnitudes import largest
from ._plan import Method, Plan
from ._problem import Problem
from ._relation import satisfies
from ._scaling import absurd_stage
from ._substitute import StageFactors, backward_pass
from ._tolerances import Tolerance, precision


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
    magnitude: Float[Array, ""]  # of the problem's states: what is far below it is rounding

    @property
    def is_empty(self) -> Bool[Array, ""]:
        """Whether no initial state at all is feasible; `dimension < 0` tells it by stage."""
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
    problem = refuse_derivatives(problem)
    return find_domains(problem, factor(problem, method, rank_tol=rank_tol))[0]


def _is_contradictory(
    entry: tuple[Stage, StageFactors, Array, Array, Array], magnitude: Array
) -> Bool[Array, ""]:
    """Whether the least control at the point t fails the equations that elimination dropped."""
    stage, f, row, t, h_next = entry
    _, c, row_offsets = split_row(row, stage.dynamics)
    m = len(f.to_y)
    c, row_offsets = c + mul(stage.dynamics[:, m:], t), row_offsets + mul(stage.rows[:, m:], t)
    u = offsets(f.to_y, f.to_h, f.H_next, h_next, c, row_offsets)[0]
    own = mul(stage.rows[:, :m], u) + row_offsets
    inherited = mul(f.H_next, mul(stage.dynamics[:, :m], u) + c) + h_next
    return _exceeds(largest(own, inherited), largest(t, u, h_next, magnitude))


def _exceeds(miss: Array, size: Array) -> Bool[Array, ""]:
    return ~(miss <= precision(miss.dtype).accept * size)


def _in_own_units(H: Array, h: Array, units: Array) -> tuple[Array, Array, Array, Array]:
    """Return H, h, T and t from scaled equations. A padded state, of unit 0, is held at 0."""
    n = len(units)
    rows = H / positive_or(units, jnp.inf)[None]
    equations = jnp.hstack([rows, h[:, None]]) / positive_or(jax.vmap(largest)(rows), 1)[:, None]
    padded = jnp.eye(n, n + 1, dtype=H.dtype) * (units == 0)[:, None]
    basis = orthonormalise(jnp.vstack([equations, padded]), n, 0.0).basis(n)
    H, h = basis[:, :n], basis[:, n]
    return H, h, projector_basis(jnp.eye(n, dtype=H.dtype) - mul(H.T, H)).T, -mul(h, H)


@jax.jit
@partitioned_by_compiler
def find_domains(
    problem: Problem, factorization: Factorization
) -> tuple[FeasibleDomains, Float[Array, "N k"]]:
    """Return the domains, and the scaled offsets h_1 to h_N."""
    system, factors, D = factorization.system, factorization.factors, factorization.D
    given = data_of(of_one_dtype(problem))
    data = given * D
    (_, h_0), left = backward_pass(factors, data)
    H, h = prepend(factors.H_0, factors.stages.H_next), prepend(h_0, left.h_next)
    t = -jax.vmap(mul)(h, H)

    magnitude = largest(data.costate, data.rows, data.terminal)
    entries = system.stages, factors.stages, data.table, t[:-1], left.h_next
    miss_N = largest(dot(system.E_N, t[-1]) + data.terminal)
    at_end, plan = _exceeds(miss_N, largest(t[-1], magnitude)), Plan(problem.horizon)
    last_empty = plan.last(lambda e: _is_contradictory(e, magnitude), entries, at_end)
    last_empty = jnp.maximum(last_empty, absurd_stage(D, given, plan))

    H, h, T, t = jax.vmap(_in_own_units)(H, h, D.x)
    dimension = jnp.sum(jnp.any(T != 0, axis=1), axis=1, dtype=jnp.int32)
    dimension = jnp.where(jnp.arange(len(T)) <= last_empty, -1, dimension)
    size = largest(given.initial, given.costate, magnitude * jnp.min(positive_or(D.x, jnp.inf)))
    return FeasibleDomains(H, h, T, t, dimension, size), left.h_next
