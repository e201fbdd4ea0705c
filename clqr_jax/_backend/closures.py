"""Tracing a user's function into a pytree whose leaves are all the arrays that it uses.

These include the arrays that it closes over. `jax.closure_convert` would not do: it leaves concrete
arrays inside, and caches by the function's identity, so it would keep a global variable's old
value.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun
from jax.extend.core.primitives import dot_general_p
from jax.lax import stop_gradient
from jaxtyping import Array, PyTree

from .fingerprints import fingerprint
from .forward_mode import has_custom_vjp, is_forward_only, with_reverse_mode
from .jaxprs import Trace, all_equations, used_inputs
from .model_programs import full_precision
from .plan import static_field
from .sharding import on_axes_of
from .smoothness import is_smooth

_LARGE_MATRIX = 128  # entries


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a plain function as a pytree without leaves, so that it can be passed into `jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


@dataclasses.dataclass(frozen=True, eq=False)
class _Code:
    """A trace whose constants are its first inputs. `jit` compares it by identity."""

    program: Trace
    fingerprint: Hashable  # of `program`, at the time when it was traced
    is_forward_only: bool

    @functools.cached_property
    def is_smooth(self) -> bool:
        return is_smooth(self.program)

    @functools.cached_property
    def has_custom_vjp(self) -> bool:
        return has_custom_vjp(self.program)


# Traces by fingerprint. An entry lives while something else, such as a compiled program, holds it.
_IN_USE: weakref.WeakValueDictionary[Hashable, _Code] = weakref.WeakValueDictionary()


def _shared(traced: Trace, inputs: list[Array]) -> _Code:
    """Return a cached trace that computes the same as `traced`, or else cache `traced`."""
    # A cached trace is fingerprinted again, because it may have changed: it refers to the mutable
    # NumPy arrays of its inner calls, and its derivative rules may read Python variables.
    key = fingerprint(traced)
    code = _IN_USE.get(key)
    if code is None or fingerprint(code.program) != code.fingerprint:
        opened = jax.make_jaxpr(lambda held, own: jax.core.eval_jaxpr(traced, held, *own))
        program = opened(list(traced.consts), inputs)
        in_forward_mode = is_forward_only(program, [*traced.consts, *inputs])
        code = _IN_USE[key] = _Code(program, fingerprint(program), in_forward_mode)
    return code


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function that returns one array. Call it on arrays of the traced shapes."""

    closed_over: list[Array]
    held: list[Array]
    code: _Code = static_field()

    @classmethod
    def of(
        cls, function: Callable[..., Array], *arguments: PyTree, check: Callable[[Trace], None]
    ) -> "Traced":
        """Trace a function, which may be a pytree, on the arrays among its arguments."""
        # `check` is called on the trace, whose first inputs are those arrays, and may raise.
        arrays, rest = eqx.partition((arguments, function), eqx.is_array)
        # JAX caches the structure of its arguments, which would keep the function alive.
        leaves, structure = jax.tree.flatten(arrays)

        def call(leaves: list[Array]) -> Array:
            arguments, function = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return function(*arguments)

        with full_precision():
            traced = jax.make_jaxpr(call)(leaves)
            check(traced)
            code = _shared(traced, leaves)
        return cls(list(traced.consts), jax.tree.leaves(arrays[1]), code)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.program.out_avals[0].shape

    @property
    def is_scalar_work(self) -> bool:
        """Whether it has no large matrix product, so that a loop over calls beats `vmap`."""
        products = (e for e in all_equations(self.code.program) if e.primitive is dot_general_p)
        return all(a.aval.size < _LARGE_MATRIX for e in products for a in e.invars)  # type: ignore[attr-defined]

    @property
    def is_smooth(self) -> bool:
        return self.code.is_smooth

    @property
    def is_forward_only(self) -> bool:
        return self.code.is_forward_only

    @property
    def has_custom_vjp(self) -> bool:
        return self.code.has_custom_vjp

    def __call__(self, *arrays: PyTree) -> Array:
        program = self.code.program
        call = on_axes_of(program.in_avals, lambda *leaves: jaxpr_as_fun(program)(*leaves)[0])
        leaves = *self.closed_over, *jax.tree.leaves(arrays), *self.held
        if not self.is_forward_only:
            return call(*leaves)
        # Every function gets all of `args`. Do not compute a Jacobian for those that it ignores.
        pairs = zip(leaves, used_inputs(program), strict=True)
        return with_reverse_mode(call)(
            *(a if is_used else stop_gradient(a) for a, is_used in pairs)
        )
