"""A caller's function as a pytree whose leaves are all the arrays that it holds or closes over.

`jax.closure_convert` leaves concrete arrays inside, and remembers a function by its identity. So it
would go on using a global variable's old value.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .plan import static_field
from .sharding import on_axes_of


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a plain function static, so that what holds it can be an argument of `jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


@dataclasses.dataclass(frozen=True)
class _Code:
    """Two traces are equal, and share a compiled program, if nothing in them can differ."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    text: str
    # What the text leaves out: callbacks and derivative rules, and the constants of inner calls.
    origin: Any = dataclasses.field(hash=False)
    inner_constants: tuple[int, ...]  # by identity, which lasts since `jaxpr` holds them


def _inner_constants(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from (a.val for a in equation.invars if isinstance(a, Literal) and a.aval.shape)  # type: ignore[attr-defined]
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, Jaxpr | ClosedJaxpr):
                yield from getattr(parameter, "consts", ())
                yield from _inner_constants(parameter)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that returns one array. Call it on arrays like those that it was traced on."""

    closed_over: list[Array]
    held: list[Array]
    code: _Code = static_field()

    @classmethod
    def of(cls, function: Callable[..., Array], *arguments: PyTree) -> "Traced":
        """Trace a function, which may be a pytree, on the arrays among its arguments."""
        arrays, rest = eqx.partition((function, arguments), eqx.is_array)

        def call(arrays: PyTree) -> Array:
            function, arguments = eqx.combine(arrays, rest)
            return function(*arguments)

        traced = jax.make_jaxpr(call)(arrays)
        origin = jax.tree.structure(function), [*filter(callable, jax.tree.leaves(rest))]
        inner = tuple(map(id, _inner_constants(traced)))
        code = _Code(traced.jaxpr, str(traced), origin, inner)
        return cls(list(traced.consts), jax.tree.leaves(arrays[0]), code)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result."""
        return self.code.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    def __call__(self, *arrays: PyTree) -> Array:
        """Evaluate it."""
        jaxpr, count = self.code.jaxpr, len(self.closed_over)

        def call(*leaves: Array) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, leaves[:count]))(*leaves[count:])[0]

        types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        return on_axes_of(types, call)(*self.closed_over, *self.held, *jax.tree.leaves(arrays))
