"""Rewriting a problem's equalities as bounds with equal sides, so that all can be relaxed alike.

The general bounds of the result are the problem's own, then its mixed rows, then its state rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kkt.assembly import Sizes
from .._nonlinear.nonlinear_problem import NonlinearProblem, split
from .._problem.bounds import Bounds
from .._problem.fields import STAGE_AXES
from .._problem.problem import Problem, limits_of, table_layout
from .._problem.solution import Multipliers

AnyProblem = Problem | NonlinearProblem


def frame_of(problem: AnyProblem) -> Problem:
    """Return a `Problem` with the same sizes and bounds."""
    return problem if isinstance(problem, Problem) else split(problem)[0]


def _with_targets(frame: Problem, name: str, targets: Array) -> Bounds | None:
    """Return the general bounds of this name, followed by hard ones that equal the `targets`."""
    layout, limits = table_layout(frame), limits_of(frame)
    if getattr(frame, name) is None:
        return Bounds(targets, targets) if targets.size else None
    added = targets, targets, jnp.full_like(targets, np.inf), jnp.zeros_like(targets)
    own = (None if t is None else layout.groups(t, frame.horizon)[name] for t in limits)
    pairs = zip(own, added, strict=True)
    return Bounds(*(None if a is None else jnp.concatenate([a, b], -1) for a, b in pairs))


def _linear(problem: Problem) -> Problem:
    p, sizes, dtype = problem, Sizes.of(problem), problem.A.dtype
    k = table_layout(p).g or 0

    def stack(field: Array | None, *shape: int) -> Array:
        return jnp.broadcast_to(jnp.zeros((), dtype) if field is None else field, (sizes.N, *shape))

    def rows(width: int, *fields: Array | None) -> Array:
        counts = k, sizes.p, sizes.s
        return jnp.hstack([stack(f, count, width) for f, count in zip(fields, counts, strict=True)])

    offsets = jnp.hstack([stack(p.d, sizes.p), stack(p.e, sizes.s)])
    fields: dict[str, Any] = {
        "g_bounds": _with_targets(p, "g_bounds", -offsets),
        "g_N_bounds": _with_targets(p, "g_N_bounds", -p.e_N),
    }
    if fields["g_bounds"] is not None:
        fields |= {"G_x": rows(sizes.n, p.G_x, p.C, p.E), "G_u": rows(sizes.m, p.G_u, p.D, None)}
    if fields["g_N_bounds"] is not None:
        fields["G_N"] = p.E_N if p.G_N is None else jnp.vstack([p.G_N, p.E_N])
    # With the cost as stacks, another cost needs no new compilation.
    for name in "QMRqr":
        field = getattr(p, name)
        fields[name] = stack(field, *field.shape[-len(STAGE_AXES[name]) :])
    return p.replace(**fields, **dict.fromkeys(["C", "D", "d", "E", "e", "E_N", "e_N", "softness"]))


def _joined(*functions: Callable[..., Any] | None) -> Callable[..., Array] | None:
    def values(given: list[Callable[..., Any]], x: Array, *others: Any) -> Array:
        return jnp.concatenate([jnp.ravel(jnp.asarray(f(x, *others), x.dtype)) for f in given])

    given = [function for function in functions if function is not None]
    return jax.tree_util.Partial(values, given) if given else None


def _nonlinear(problem: NonlinearProblem) -> NonlinearProblem:
    p, frame = problem, frame_of(problem)
    zeros = jnp.zeros((p.horizon, len(frame.d)), p.dtype)
    g, g_N = _with_targets(frame, "g_bounds", zeros), _with_targets(frame, "g_N_bounds", frame.e_N)
    return p.replace(
        inequality=g and _joined(p.inequality, p.equality), g_bounds=g, equality=None,
        terminal_inequality=g_N and _joined(p.terminal_inequality, p.terminal_equality),
        g_N_bounds=g_N, terminal_equality=None,
    )  # fmt: skip


def rows_as_bounds(problem: AnyProblem) -> AnyProblem:
    """Return the equivalent problem without equalities. Soft rows must have been lifted."""
    return _linear(problem) if isinstance(problem, Problem) else _nonlinear(problem)


def as_rows(y: Multipliers, original: Problem) -> Multipliers:
    """Give the multipliers of the rewritten problem the places that they have in the original."""
    sizes, layout = Sizes.of(original), table_layout(original)
    k, k_N = layout.g or 0, layout.g_N or 0
    g = y.mixed if y.g_bounds is None else y.g_bounds
    g_N = y.terminal if y.g_N_bounds is None else y.g_N_bounds
    return y._replace(
        mixed=g[:, k : k + sizes.p], state=g[:, k + sizes.p :], terminal=g_N[k_N:],
        g_bounds=None if layout.g is None else g[:, :k],
        g_N_bounds=None if layout.g_N is None else g_N[:k_N],
    )  # fmt: skip
