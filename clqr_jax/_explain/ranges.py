"""How far each variable and each bounded value can range, as a common measure for violations.

A range follows any change of its variable's unit exactly. The solver's own units would not do: they
are rounded to powers of two, which could tip the balance between two constraints.
"""

import numpy as np
from jaxtyping import Array, Float

from .._inequalities.qp import BoundRows
from .._problem.problem import Problem, limits_of, table_layout
from .._problem.tolerances import AS_GOOD_AS_INFINITE


def _stack(field: Array, horizon: int, rank: int) -> np.ndarray:
    return np.broadcast_to(np.asarray(field, float), (horizon, *field.shape[field.ndim - rank :]))


def _of_controls(local: Problem) -> Float[np.ndarray, " m"]:
    """Return each control's largest limit, or else the size at which its cost is about 1."""
    N, m = local.horizon, local.B.shape[-1]
    weights = np.abs(np.diagonal(_stack(local.R, N, 2), axis1=1, axis2=2)).max(0, initial=0)
    by_cost = np.where(weights > 0, weights, 1) ** -0.5
    if local.u_bounds is None:
        return by_cost
    sides = np.abs(np.vstack([side[:, :m] for side in limits_of(local).hard]))
    by_limits = np.where(sides < AS_GOOD_AS_INFINITE, sides, 0).max(0)
    return np.where(by_limits > 0, by_limits, by_cost)


def variable_ranges(local: Problem) -> Float[np.ndarray, " d"]:
    """Return the ranges of (u, x). That of a state is its largest spread under random controls.

    Unstable dynamics are slowed down until they are marginally stable, to keep the ranges moderate.
    """
    N, controls = local.horizon, _of_controls(local)
    x0 = np.zeros(len(local.q_N)) if local.x0 is None else np.asarray(local.x0, float)
    radii = np.abs(np.linalg.eigvals(np.asarray(local.A, float))).max(-1, initial=1)
    stages = _stack(local.A, N, 2), _stack(local.B, N, 2), _stack(local.c, N, 1)
    moments, largest = np.outer(x0, x0), x0**2
    for A, B, c, radius in zip(*stages, np.broadcast_to(radii, N), strict=True):
        moments = A @ moments @ A.T / radius**2 + (B * controls**2) @ B.T + np.outer(c, c)
        largest = np.maximum(largest, np.diag(moments))
    return np.concatenate([controls, np.where(largest > 0, largest, 1) ** 0.5])


def value_sizes(local: Problem, of_variables: np.ndarray) -> Float[np.ndarray, "slots width"]:
    """Return the size of the terms of each bounded value, given the sizes of (u, x)."""
    rows = BoundRows.of(local, table_layout(local))
    general = np.abs(np.asarray(rows.G, float)) @ of_variables
    box = np.broadcast_to(
        of_variables[rows.start : rows.stop], (len(general), rows.stop - rows.start)
    )
    return np.hstack([box, general])
