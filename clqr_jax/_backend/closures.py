"""A caller's function as a pytree whose leaves are all the arrays that it holds or closes over.

`jax.closure_convert` leaves concrete arrays inside, and remembers a function by its identity. So it
would go on using a global variable's old value.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.extend.core.primitives import custom_jvp_call_p, custom_vjp_call_p, dot_general_p
from jaxtyping import Array, PyTree

from .dispatch import is_traced
from .plan import static_field
from .sharding import on_axes_of

_LARGE_MATRIX = 128  # entries


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a plain function static, so that what holds it can be an argument of `jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


@dataclasses.dataclass(frozen=True)
class _Code:
    """Two traces are equal, and share a compiled program, if nothing in them can differ."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    text: str
    # What the text leaves out: callbacks, the constants of inner calls, and derivative rules.
    origin: Any = dataclasses.field(hash=False)
    inner_constants: tuple[int, ...]  # by identity, which lasts since `jaxpr` holds them
    rules: tuple


def _with_inner(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Yield a program, and all that it calls."""
    yield jaxpr
    for parameter in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if isinstance(parameter, Jaxpr | ClosedJaxpr):
            yield from _with_inner(parameter)


def _inner_constants(jaxpr: ClosedJaxpr) -> Iterator[Any]:
    for part in _with_inner(jaxpr):
        yield from () if part is jaxpr else getattr(part, "consts", ())
        operands = (operand for equation in part.eqns for operand in equation.invars)
        yield from (a.val for a in operands if isinstance(a, Literal) and a.aval.shape)  # type: ignore[attr-defined]


def _rules(call: Callable[..., Array], arrays: PyTree, traced: ClosedJaxpr) -> tuple:
    """Return what any custom derivative rules compute now. They may read data of their own."""
    primitives = {equation.primitive for part in _with_inner(traced) for equation in part.eqns}
    if not primitives & {custom_jvp_call_p, custom_vjp_call_p}:
        return ()
    try:
        gradient = jax.make_jaxpr(eqx.filter_grad(lambda own: call((arrays[0], own)).sum()))(
            arrays[1]
        )
    except (TypeError, ValueError, NotImplementedError):  # The solve names that failure.
        return ()
    constants = [*gradient.consts, *_inner_constants(gradient)]
    known = (a for a in constants if not is_traced(a) and jnp.issubdtype(a.dtype, jnp.number))
    return str(gradient), *(np.asarray(a).tobytes() for a in known)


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
        code = _Code(traced.jaxpr, str(traced), origin, inner, _rules(call, arrays, traced))
        return cls(list(traced.consts), jax.tree.leaves(arrays[0]), code)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result."""
        return self.code.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def is_scalar_work(self) -> bool:
        """Whether a loop over many calls beats `vmap`, as it does unless matrices are large."""
        equations = (equation for part in _with_inner(self.code.jaxpr) for equation in part.eqns)
        factors = (a for e in equations if e.primitive is dot_general_p for a in e.invars)
        return all(factor.aval.size < _LARGE_MATRIX for factor in factors)  # type: ignore[attr-defined]

    def __call__(self, *arrays: PyTree) -> Array:
        """Evaluate it."""
        jaxpr, count = self.code.jaxpr, len(self.closed_over)

        def call(*leaves: Array) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, leaves[:count]))(*leaves[count:])[0]

        types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        return on_axes_of(types, call)(*self.closed_over, *self.held, *jax.tree.leaves(arrays))
