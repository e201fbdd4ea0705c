"""Rewrites a problem with bounds as one without, by fixing the active set of a solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend.products import dot
from .._backend.sharding import partitioned_by_compiler
from .._inequalities.qp import BoundRows
from .._kkt.active_set import ACTIVE, INACTIVE, from_multipliers, terms_of
from .._kkt.lagrangian import bound_table
from .._problem.bounds import GROUPS
from .._problem.fields import BOUND_AXES
from .._problem.problem import Problem, is_not_padding, limits_of, table_layout
from .._problem.softness import Softness, as_matrices
from .._problem.solution import Multipliers, Solution


def require_active_set(around: Solution | None, complaint: str) -> None:
    """Raise unless `around` is a solution whose active set can be read."""
    if not isinstance(around, Solution):
        raise ValueError(complaint)
    if around._smoothed:
        raise ValueError("around was solved with smoothing, so it has no active set.")


@jax.jit
@partitioned_by_compiler
def pinned(problem: Problem, multipliers: Multipliers) -> Problem:
    """Append active bounds as equality rows, and add violated soft bounds' penalties to the cost.

    The solver writes these `ActiveTerms` into its scaled stages, which are not differentiable.
    """
    layout, N, m = table_layout(problem), problem.horizon, problem.B.shape[-1]
    lower, upper, linear, _ = limits = limits_of(problem)
    activity = from_multipliers(bound_table(multipliers, layout), linear)
    activity = jnp.where(jnp.isinf(jnp.where(activity > 0, upper, lower)), INACTIVE, activity)
    equal = lower == upper if linear is None else (lower == upper) & (linear == np.inf)
    equal &= is_not_padding(problem)
    activity = jnp.where(equal & (activity == INACTIVE), -ACTIVE, activity)
    terms = jax.tree.map(lambda table: table[1:], terms_of(activity, limits))
    bounded = jax.tree.map(lambda table: table[1:], BoundRows.of(problem, layout))
    rows, offsets = jax.vmap(BoundRows.matrix)(bounded, terms.is_row), terms.offsets

    def stack(name: str, like: Array) -> Array:
        field = getattr(problem, name)
        return jnp.broadcast_to(field, (N, *field.shape[field.ndim - like.ndim + 1 :]))

    below = {"C": rows[:-1, :, m:], "D": rows[:-1, :, :m], "d": offsets[:-1]}
    fields = {name: jnp.concatenate([stack(name, new), new], 1) for name, new in below.items()}
    fields["E_N"] = jnp.concatenate([problem.E_N, rows[-1, :, m:]])
    fields["e_N"] = jnp.concatenate([problem.e_N, offsets[-1]])
    if terms.weight is not None:
        G = jax.vmap(BoundRows.matrix)(bounded, activity[1:] != INACTIVE)
        weight, slope = terms.quadratic_cost
        W, g = dot(G.mT, weight[..., None] * G), jnp.sum(slope[..., None] * G, 1)
        added = {"R": W[:, :m, :m], "M": W[:, m:, :m], "Q": W[:, m:, m:]}
        added |= {"r": g[:, :m], "q": g[:, m:]}
        fields |= {name: stack(name, more) + more[:-1] for name, more in added.items()}
        fields |= {"Q_N": problem.Q_N + added["Q"][-1], "q_N": problem.q_N + added["q"][-1]}
    softness = problem.softness and _with_exact_rows(problem, layout.width)
    return problem.replace(**fields, softness=softness, **dict.fromkeys((*GROUPS, *BOUND_AXES)))


def _with_exact_rows(problem: Problem, added: int) -> Softness:
    """Return the softness after exact rows are appended to the mixed and the terminal rows."""
    assert problem.softness is not None
    matrices = problem.softness.given
    for kind, rows in ("mixed", problem.C.shape[-2]), ("terminal", len(problem.E_N)):
        if (S := matrices.get(kind)) is not None:
            S = as_matrices(S, rows)
            matrices[kind] = jnp.pad(S, [(0, 0)] * (S.ndim - 2) + [(0, added)] * 2)
    return Softness(**matrices)
