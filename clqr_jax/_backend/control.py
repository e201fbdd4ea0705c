"""`lax`'s branches and loops, made to work on pytrees, under `vmap` and inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from .platforms import by_platform, is_alone
from .sharding import vary_together

T = TypeVar("T")
Flag = Bool[Array, ""]
Index = Int[Array, ""]

_SMALL_STATE = 8


def select(condition: Flag, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def first_that_holds(*cases: tuple[Flag, Any], otherwise: T) -> T:
    """Return the value of the first (condition, value) pair whose condition is true."""
    for condition, value in reversed(cases):
        otherwise = select(condition, value, otherwise)
    return otherwise


def when(needed: Flag, work: Callable[[], T], otherwise: T) -> T:
    """Return `work()` if `needed`. Under `vmap`, it is skipped unless some member needs it."""
    otherwise = vary_together(otherwise, needed)
    return lax.cond(
        max_over_members(needed),
        lambda: vary_together(select(needed, work(), otherwise), otherwise),
        lambda: otherwise,
    )


def blank(work: Callable[[], T]) -> T:
    """Return zeros in the shapes of `work()`, for a loop to start from."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(work))


def iterate(step: Callable[[T], T], start: T, done: Callable[[T], Flag]) -> T:
    return lax.while_loop(
        lambda state: ~done(state),
        lambda state: vary_together(step(state), state),
        vary_together(start),
    )


def iterate_long_steps(step: Callable[[T], T], start: T, done: Callable[[T], Flag]) -> T:
    """`iterate`, for a step of thousands of operations."""
    # On a CPU, XLA would compile the whole loop as one function, slowly and on one core. A loop
    # that contains a sort is compiled in parts, so the stopping test sorts two copies of its flag.

    def is_done(state: T) -> Flag:
        flag = done(state)
        return by_platform(lambda: lax.sort(jnp.stack([flag, flag]))[0], lambda: flag)

    return iterate(step, start, is_done)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, xs: PyTree, *, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan` whose initial carry may hold constants, even inside `shard_map`."""

    def body(carry: T, x: PyTree) -> tuple[T, Any]:
        new, out = step(carry, x)
        return vary_together(new, carry), out

    return lax.scan(body, vary_together(start, xs), xs, reverse=reverse)


def count_up(
    count: int | Index,
    step: Callable[[Index, T], T],
    start: T,
    needed: Callable[[T], Flag] | None = None,
) -> T:
    """Run `count` steps, or fewer once no member of a batch needs more."""

    def body(state: tuple[Index, T]) -> tuple[Index, T]:
        index, value = state
        return index + 1, vary_together(step(index, value), value)

    def goes_on(state: tuple[Index, T]) -> Flag:
        left = state[0] < count
        return left if needed is None else left & max_over_members(needed(state[1]))

    first: Any = np.int32(0)
    return lax.while_loop(goes_on, body, (first, vary_together(start)))[1]


def repeat(
    count: int, step: Callable[[Index, T], T], start: T, needed: Callable[[T], Flag] | None = None
) -> T:
    """Run `count` steps. Steps that are not `needed` must change nothing, and may be skipped."""
    if count <= 1:
        return step(jnp.int32(0), start) if count else start
    return by_platform(
        lambda: count_up(count, step, start, needed if is_alone(start) else None),
        lambda: _unrolled(count, step, start),
    )


def _unrolled(count: int, step: Callable[[Index, T], T], start: T) -> T:
    """Unroll a loop: on an accelerator, each trip launches extra kernels to count and copy."""

    def body(index: Index, value: T) -> T:
        return vary_together(step(index, value), value)

    return lax.fori_loop(np.int32(0), np.int32(count), body, vary_together(start), unroll=4)


def each(function: Callable[..., T], *stacks: PyTree, looped: bool) -> T:
    """Map over stacks by `vmap` or by a loop, in which XLA fuses scalar operations far better."""
    if not looped:
        return jax.vmap(function)(*stacks)
    return lax.map(lambda own: function(*own), stacks)


def fold_model(step: Callable[..., T], start: T, *constants: np.ndarray) -> T:
    """Apply a step that evaluates a user's model once for each entry of the `constants`.

    For a small state the steps are written out. For a larger one they are a loop, since XLA would
    compute much of each step again in the next, and take several times as long to compile.
    """
    if jax.tree.leaves(start)[0].size > _SMALL_STATE:
        return scan(lambda was, own: (step(was, *own), None), start, constants)[0]
    for own in zip(*constants, strict=True):
        start = step(start, *own)
    return start


@custom_vmap
def max_over_members(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Return a flag or a count unchanged; under `vmap`, its maximum over the batch, unbatched."""
    return value


@max_over_members.def_vmap
def _over_a_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return max_over_members(jnp.max(values, initial=values.dtype.type(0))), False


def member_by_member(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` a loop whenever the first argument is batched, unless the batch is sharded."""
    # A sweep over one problem stays in the cache, and skips what that problem does not need.
    looped = custom_vmap(function)

    @looped.def_vmap
    def rule(size: int, batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)
        is_loop = any(jax.tree.leaves(batched[0])) and is_alone(args)

        def one(own: dict[int, Array]) -> T:
            merged = jax.tree.unflatten(
                structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return looped(*merged) if is_loop else function(*merged)

        stacks = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        out = lax.map(one, stacks) if is_loop else jax.vmap(one)(stacks)
        return out, jax.tree.map(lambda _: True, out)

    return looped
