"""Many values of x0 under `vmap`: their first solutions are one matrix product."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from .._backend.sharding import vary_together
from .._method.substitution import Factors, substitute
from .._model.kkt import Table
from .scaling import RightHandSide


@custom_vmap
def substitute_sharing_work(
    factors: Factors, data: Table, parts: RightHandSide, is_whole: Bool[Array, ""]
) -> Table:
    """`substitute`. If `is_whole`, the data are `parts` put together."""
    return substitute(factors, data)


@substitute_sharing_work.def_vmap
def _superpose(
    size: int,
    batched: list[Any],
    factors: Factors,
    data: Table,
    parts: RightHandSide,
    is_whole: Array,
) -> tuple[Table, bool]:
    n, d = factors.records.dynamics.shape[-2:]
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched[:2]))
    one_by_one = functools.partial(jax.vmap(substitute, axes, axis_size=size), factors, data)
    few = not jax.export.is_symbolic_dim(size) and size <= 2 * n
    if any(jax.tree.leaves(batched[0])) or batched[2].shared or not batched[2].x0 or few:
        return one_by_one(), True

    def respond(unit: Float[Array, " n+1"]) -> Table:
        """Solve for one coordinate of x0 alone, or for all the other data."""
        return substitute(factors, parts._replace(share=unit[-1], x0=unit[:-1]).table(d))

    def superposed() -> Table:
        units = vary_together(jnp.eye(n + 1, dtype=data.dtype), factors, parts.shared)
        weights = jnp.column_stack([parts.x0, jnp.broadcast_to(parts.share, size)])
        return jnp.tensordot(weights, jax.vmap(respond)(units), axes=1, precision="highest")

    return lax.cond(jnp.all(is_whole), superposed, one_by_one), True
