"""The errors of an approximate solution of K z + b = 0, measured on those equations alone.

The system is scaled, so the largest entries of K and of b are near 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.control import Flag, Index
from .._backend.float_bits import largest, most
from .._backend.plan import Shifted
from .._backend.products import mul
from .._model.kkt import Row, Stage, System, Table, Window, last_slot, product
from .._model.tolerances import Real, precision
from .scaling import Scaled


class Equations(NamedTuple):
    """K z + b = 0, and the backward error up to which a solution is accepted."""

    scaled: Scaled
    b: Table
    tol: Real

    @property
    def system(self) -> System:
        """K."""
        return self.scaled.system


class Errors(NamedTuple):
    """How far an approximate solution is off."""

    backward: Real  # the largest residual of an equation, relative to its own terms
    stationarity: Real  # the same among the stationarity equations
    violated_slot: Index  # the last whose constraints miss `tol`, or -1
    # The largest error of a state or control, relative to its own size along the horizon. The
    # first leaves out the variables that are at rounding level, the second only negligible ones.
    forward: Real
    strict_forward: Real
    trajectory: Real  # the largest state or control, or 1, the size of the data


def ratio(values: Float[Array, "*shape"], terms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return |values| / terms: 0 if both are 0, and 1 if the terms overflow."""
    finite, tiny = terms < np.inf, jnp.finfo(terms.dtype).tiny
    return jnp.where(finite, jnp.abs(values), 1) / jnp.where(finite, jnp.maximum(terms, tiny), 1)


def _backward_errors(equations: Equations, z: Table, peaks: Row, penalised: Flag | None) -> tuple:
    """Return each equation's residual, and that relative to its terms (Oettli and Prager).

    An equation such as x_N = 0 has no terms to speak of. So each state may also be off by the
    rounding of the sum that forms it, and each unknown by a negligible share of its kind. Where
    rows are `penalised`, a miss spreads over all that depend on each other, so one without an
    offset is judged by its variables at their largest. A huge trajectory widens no allowance.
    """
    system, limits = equations.system, precision(z.dtype)
    m, n, d = system.stages.m, system.stages.n, system.stages.d
    trajectory = jnp.clip(largest(peaks[:d]), 1, limits.huge)
    floor = jnp.where(system.stages.is_primal, trajectory, largest(peaks[d:], trajectory))
    floor *= limits.negligible / limits.rounding
    rounding_share = limits.rounding / jnp.maximum(equations.tol, limits.rounding)

    def at_stage(entry: tuple[Stage, Array, Window, Row]) -> tuple[Row, Row]:
        stage, previous, window, b = entry
        forming = mul(jnp.abs(Stage(previous, n).dynamics), jnp.abs(window.before[:d]))
        size = jnp.abs(window.own) + floor + jnp.pad(rounding_share * forming, (m, len(b) - d))
        coupling = window.coupling(stage, system.plan)
        magnitudes = Stage(jnp.abs(stage.columns), n)
        terms = product(magnitudes, size) + jnp.abs(b) + jnp.abs(coupling)
        terms += Window(window.slot, floor, floor, floor).coupling(stage, system.plan)
        if penalised is not None:
            at_largest = mul(magnitudes.constraints, jnp.minimum(peaks[:d], limits.huge))
            terms += jnp.pad(jnp.where(penalised & (b[d:] == 0), at_largest, 0), (d, 0))
        residual = product(stage, window.own) - coupling + b
        return residual, ratio(residual, terms)

    stages = system.stages, Shifted(system.stages.columns, -1), Window.over(z), equations.b
    return system.plan.map(at_stage, stages)


def forward_errors(scaled: Scaled, z: Table, change: Table) -> tuple[Real, Real]:
    """Return what a change of z amounts to, as `Errors.forward` and `Errors.strict_forward`.

    Each variable is judged both in the solver's units and in the problem's own.
    """
    d, limits, units = scaled.system.stages.d, precision(z.dtype), scaled.relative_units
    w, dw = z[:, :d], change[:, :d]
    sizes = most(w, 0)
    errors = jnp.maximum(ratio(most(dw, 0), sizes), ratio(most(units * dw, 0), most(units * w, 0)))
    shares = sizes / jnp.maximum(largest(sizes), 1)
    forward = largest(jnp.where(shares > limits.rounding, errors, 0))
    return forward, largest(jnp.where(shares > limits.negligible, errors, 0))


def _errors(
    scaled: Scaled, z: Table, peaks: Row, backward: Table, error: Table, tol: Real
) -> Errors:
    d, worst = scaled.system.stages.d, most(backward, 0)
    return Errors(
        largest(worst),
        largest(worst[:d]),
        last_slot(backward[:, d:] > tol),
        *forward_errors(scaled, z, error),
        jnp.maximum(largest(peaks[:d]), 1),
    )


def measured_errors(equations: Equations, z: Table, correction: Table, penalised: Flag) -> Errors:
    """Return the errors of z, taking its last correction for its forward error."""
    peaks = most(z, 0)
    _, backward = _backward_errors(equations, z, peaks, penalised)
    return _errors(equations.scaled, z, peaks, backward, correction, equations.tol)


def estimated_errors(equations: Equations, z: Table, least_pivot: Real) -> tuple[Errors, Real]:
    """Return the errors of z before any correction, and the estimate of its absolute error.

    That is the residual over the least pivot. It knows nothing of growth along the horizon, so it
    is given three digits to spare.
    """
    peaks = most(z, 0)
    residual, backward = _backward_errors(equations, z, peaks, penalised=None)
    noise = jnp.maximum(largest(residual), precision(z.dtype).eps * largest(peaks))
    estimate = ratio(1e3 * noise, least_pivot)
    error = jnp.broadcast_to(jnp.minimum(estimate, jnp.finfo(z.dtype).max), z.shape)
    return _errors(equations.scaled, z, peaks, backward, error, equations.tol), estimate
