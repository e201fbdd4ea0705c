"""A problem with bounds, restated without them on the active set of one of its solutions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend.products import dot
from .._backend.sharding import partitioned_by_compiler
from .._model.bounds import GROUPS
from .._model.fields import BOUND_AXES
from .._model.lagrangian import FREE, HELD, PAYING, bound_table, required_layout
from .._model.problem import Problem, limits_of
from .._model.solution import Multipliers
from .active_set import from_multipliers
from .program import Rows


@jax.jit
@partitioned_by_compiler
def pinned(problem: Problem, multipliers: Multipliers) -> Problem:
    """Make rows of the bounds that hold, and costs of the penalties that are paid.

    The result is differentiable in the problem. Its further rows follow the problem's own.
    """
    layout, N, (n, m) = required_layout(problem), problem.horizon, problem.B.shape[-2:]
    lower, upper, linear, quadratic = limits_of(problem, layout)
    code = from_multipliers(bound_table(multipliers, layout), linear)
    code = jnp.where(jnp.isinf(jnp.where(code > 0, upper, lower)), FREE, code)
    equal = lower == upper if linear is None else (lower == upper) & (linear == np.inf)
    if (sizes := problem.stage_sizes) is not None:
        equal &= layout.table([*sizes.masks(m, n), True, True], N, jnp.array(False))
    held, paying = (jnp.abs(code) == HELD) | equal, jnp.abs(code) == PAYING
    bound = jnp.where(held | paying, jnp.where(code > 0, upper, lower), 0)[1:]
    G = jax.vmap(Rows.matrix)(Rows.of(problem, layout))[1:]
    rows, offsets = jnp.where(held[1:, :, None], G, 0), jnp.where(held[1:], -bound, 0)

    def stack(name: str, like: Array) -> Array:
        field = getattr(problem, name)
        return jnp.broadcast_to(field, (N, *field.shape[field.ndim - like.ndim + 1 :]))

    below = {"C": rows[:-1, :, m:], "D": rows[:-1, :, :m], "d": offsets[:-1]}
    fields = {name: jnp.concatenate([stack(name, new), new], 1) for name, new in below.items()}
    fields["E_N"] = jnp.concatenate([problem.E_N, rows[-1, :, m:]])
    fields["e_N"] = jnp.concatenate([problem.e_N, offsets[-1]])
    if linear is not None and quadratic is not None:
        slope, weight = (jnp.where(paying, penalty, 0)[1:] for penalty in (linear, quadratic))
        slope = jnp.where(code[1:] > 0, slope, -slope) - weight * bound
        W, g = dot(G.mT, weight[..., None] * G), jnp.sum(slope[..., None] * G, 1)
        added = {"R": W[:, :m, :m], "M": W[:, m:, :m], "Q": W[:, m:, m:]}
        added |= {"r": g[:, :m], "q": g[:, m:]}
        fields |= {name: stack(name, more) + more[:-1] for name, more in added.items()}
        fields |= {"Q_N": problem.Q_N + added["Q"][-1], "q_N": problem.q_N + added["q"][-1]}
    return problem.replace(**fields, **dict.fromkeys((*GROUPS, *BOUND_AXES)))
