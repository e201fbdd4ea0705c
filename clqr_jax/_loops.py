"""Control flow that stays cheap under `vmap` and well typed on a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from ._cpu import on_one_cpu
from ._devices import vary_together

T = TypeVar("T")


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    start: T,
    xs: PyTree,
    *,
    reverse: bool = False,
    length: int | None = None,
) -> tuple[T, Any]:
    """`lax.scan` whose start may hold constants."""

    def body(carry: T, x: PyTree) -> tuple[T, Any]:
        new, out = step(carry, x)
        return vary_together(new, carry), out

    return lax.scan(body, vary_together(start, xs), xs, length, reverse)


def repeat(
    count: int,
    step: Callable[[Int[Array, ""], T], T],
    start: T,
    needed: Callable[[T], Bool[Array, ""]] | None = None,
) -> T:
    """Run `count` steps. Steps that are not `needed` must change nothing, and may be skipped."""

    def body(state: tuple[Array, T]) -> tuple[Array, T]:
        index, value = state
        return index + 1, vary_together(step(index, value), value)

    if count == 0:
        return start
    state = jnp.int32(0), vary_together(start)
    if needed is None or not on_one_cpu():
        return lax.scan(lambda s, _: (body(s), None), state, length=count)[0][1]
    return lax.while_loop(lambda s: (s[0] < count) & max_over_members(needed(s[1])), body, state)[1]


def until_done(
    count: int | Int[Array, ""],
    step: Callable[[Int[Array, ""], T], T],
    start: T,
    done: Callable[[T], Bool[Array, ""]],
) -> T:
    """Run at most `count` steps. Under `vmap` the members share the index, and each one stops
    changing once it is done, so work that depends on the index alone is done once.
    """

    def body(state: tuple[Array, T]) -> tuple[Array, T]:
        index, value = state
        return index + 1, vary_together(_update(~done(value), step(index, value), value), value)

    state = jnp.int32(0), vary_together(start)
    return lax.while_loop(lambda s: (s[0] < count) & max_over_members(~done(s[1])), body, state)[1]


def when(needed: Bool[Array, ""], work: Callable[[], T], otherwise: T) -> T:
    """Return `work()` where it is needed. Under `vmap` it runs only if some member needs it."""
    otherwise = vary_together(otherwise, needed)
    return lax.cond(
        max_over_members(needed),
        lambda: vary_together(_update(needed, work(), otherwise), otherwise),
        lambda: otherwise,
    )


def select(condition: Bool[Array, ""], chosen: T, other: T) -> T:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _update(needed: Bool[Array, ""], new: T, old: T) -> T:
    """Take the result of work that ran because some member needed it, for those members."""
    return select(_for_this_member(needed), new, old)


@custom_vmap
def _for_this_member(needed: Bool[Array, ""]) -> Bool[Array, ""]:
    return jnp.array(True)  # Outside `vmap` there is no other member, and XLA drops the choice.


@_for_this_member.def_vmap
def _for_each_member(size: int, batched: list[bool], needed: Array) -> tuple[Array, bool]:
    return needed, True


@custom_vmap
def max_over_members(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Return a flag or a count; under `vmap`, the largest of all members', which is unbatched."""
    return value


@max_over_members.def_vmap
def _over_a_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return max_over_members(jnp.max(values, initial=values.dtype.type(0))), False
