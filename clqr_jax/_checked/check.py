"""Measures the backward and forward errors of an approximate solution of K z + b = 0.

Only these equations are used. They are scaled, so the largest entries of K and of b are near 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.control import Flag, Index
from .._backend.float_bits import largest, most
from .._backend.plan import Shifted
from .._backend.products import computed_once, mul
from .._kkt.system import Row, Stage, System, Table, Window, product
from .._problem.tolerances import Real, precision
from .scaling import ScaledSystem


class KKTEquations(NamedTuple):
    scaled: ScaledSystem
    b: Table
    tol: Real
    b_terms: Table | None = None  # if b is a sum, the magnitudes of its terms

    @property
    def system(self) -> System:
        return self.scaled.system


class SolutionErrors(NamedTuple):
    backward: Real  # the largest residual of an equation, relative to its own terms
    stationarity: Real  # the backward error of the stationarity equations alone
    violated_slot: Index  # the last slot with a constraint that fails `tol`, or -1
    # The largest error of a state or control, relative to its own size along the horizon. `forward`
    # ignores variables at rounding level, `strict_forward` only those at the `negligible` level.
    forward: Real
    strict_forward: Real
    trajectory: Real  # the largest state or control, but at least 1, the size of the data


def ratio(values: Float[Array, "*shape"], terms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return |values| / terms: 0 if both are 0, and 1 if the terms overflow."""
    finite, tiny = terms < np.inf, jnp.finfo(terms.dtype).tiny
    return jnp.where(finite, jnp.abs(values), 1) / jnp.where(finite, jnp.maximum(terms, tiny), 1)


class _EquationErrors(NamedTuple):
    residual: Row  # of one stage's equations, or its maximum along the horizon
    backward: Row
    violated: Row  # one more than the slot if the backward error is above `tol`, and else 0


def _backward_errors(
    equations: KKTEquations, z: Table, peaks: Row, penalised: Flag | None
) -> _EquationErrors:
    """Compute the componentwise backward errors |K z + b| / (|K| |z| + |b|) (Oettli and Prager).

    In an equation such as x_N = 0 the denominator vanishes too. So each state may also be off by
    the rounding error of A x + B u + c, and each unknown by a negligible fraction of the largest of
    its kind, primal or dual. If rows are `penalised`, a violation spreads over all dependent rows,
    so a row with a zero offset is measured against its variables' `peaks` along the horizon. The
    trajectory's size is capped at `huge` in these allowances.
    """
    system, limits = equations.system, precision(z.dtype)
    m, n, d = system.stages.m, system.stages.n, system.stages.d
    trajectory = jnp.clip(largest(peaks[:d]), 1, limits.huge)
    floor = jnp.where(system.stages.is_primal, trajectory, largest(peaks[d:], trajectory))
    floor *= limits.negligible / limits.rounding
    # The floors of the neighbouring slots' λ and x, in the equations that `Window.coupling` fills.
    coupled_floor = jnp.pad(
        jnp.concatenate([floor[d : d + n], floor[m:d]]), (m, len(floor) - d - n)
    )
    rounding_share = limits.rounding / jnp.maximum(equations.tol, limits.rounding)

    def at_stage(entry: tuple[Stage, Array, Window, Row, Row | None]) -> _EquationErrors:
        stage, previous, window, b, b_terms = entry
        forming = mul(jnp.abs(Stage(previous, n).dynamics), jnp.abs(window.before[:d]))
        allowance = jnp.pad(rounding_share * computed_once(forming), (m, len(b) - d))
        size = jnp.abs(window.own) + floor + allowance
        size, coupling = computed_once((size, window.coupling(stage, system.plan)))
        magnitudes = Stage(jnp.abs(stage.columns), n)
        terms = product(magnitudes, size) + jnp.abs(b if b_terms is None else b_terms)
        terms += jnp.abs(coupling) + coupled_floor
        if penalised is not None:
            at_largest = mul(magnitudes.constraints, jnp.minimum(peaks[:d], limits.huge))
            terms += jnp.pad(jnp.where(penalised & (b[d:] == 0), at_largest, 0), (d, 0))
        residual = product(stage, window.own) - coupling + b
        backward, mark = ratio(residual, terms), (window.slot + 1).astype(z.dtype)
        return _EquationErrors(residual, backward, jnp.where(backward > equations.tol, mark, 0))

    stages = system.stages, Shifted(system.stages.columns, -1), Window.over(z)
    data = equations.b, equations.b_terms
    return system.plan.maxima(at_stage, (*stages, *data), like=_EquationErrors(peaks, peaks, peaks))


def residual_of(equations: KKTEquations, z: Table) -> tuple[Real, Real]:
    """Return the backward error of any z, and its largest constraint violation."""
    worst = _backward_errors(equations, z, most(z, 0), penalised=None)
    return largest(worst.backward), largest(worst.residual[equations.system.stages.d :])


def _among_significant(errors: Float[Array, " d"], sizes: Float[Array, " d"]) -> tuple[Real, Real]:
    limits, shares = precision(sizes.dtype), sizes / jnp.maximum(largest(sizes), 1)
    forward = largest(jnp.where(shares > limits.rounding, errors, 0))
    return forward, largest(jnp.where(shares > limits.negligible, errors, 0))


def forward_errors(scaled: ScaledSystem, z: Table, change: Table) -> tuple[Real, Real]:
    """Return the two forward errors of a `change` of z, each the worse in scaled and user units."""
    d, units = scaled.system.stages.d, scaled.relative_units
    w, dw = z[:, :d], change[:, :d]
    sizes = most(w, 0)
    errors = jnp.maximum(ratio(most(dw, 0), sizes), ratio(most(units * dw, 0), most(units * w, 0)))
    return _among_significant(errors, sizes)


def _errors(
    worst: _EquationErrors, sizes: Float[Array, " d"], forward: tuple[Real, Real]
) -> SolutionErrors:
    d = len(sizes)
    backward, stationarity = largest(worst.backward), largest(worst.backward[:d])
    violated_slot = jnp.int32(largest(worst.violated[d:])) - 1
    return SolutionErrors(
        backward, stationarity, violated_slot, *forward, jnp.maximum(largest(sizes), 1)
    )


def measured_errors(
    equations: KKTEquations, z: Table, correction: Table, penalised: Flag
) -> SolutionErrors:
    """Return the errors of z. Its last refinement `correction` estimates the forward error."""
    peaks, d = most(z, 0), equations.system.stages.d
    worst = _backward_errors(equations, z, peaks, penalised)
    return _errors(worst, peaks[:d], forward_errors(equations.scaled, z, correction))


def estimated_errors(
    equations: KKTEquations, z: Table, least_pivot: Real
) -> tuple[SolutionErrors, Real]:
    """Return the errors of an unrefined z, and an estimate of its absolute error.

    The estimate is the residual divided by the least pivot. That ignores the growth of errors along
    the horizon, so it is multiplied by a safety factor of 1000. `violated_slot` is not measured,
    since only a refined z can show which stage is infeasible.
    """
    peaks, d = most(z, 0), equations.system.stages.d
    worst = _backward_errors(equations, z, peaks, penalised=None)
    worst = worst._replace(violated=jnp.zeros_like(peaks))  # XLA then drops its computation.
    noise = jnp.maximum(largest(worst.residual), precision(z.dtype).eps * largest(peaks))
    estimate = ratio(1e3 * noise, least_pivot)
    # With the same error everywhere, a variable looks worst in the problem's own units.
    own_sizes = most(equations.scaled.relative_units * z[:, :d], 0)
    errors = ratio(jnp.minimum(estimate, jnp.finfo(z.dtype).max), own_sizes)
    return _errors(worst, peaks[:d], _among_significant(errors, peaks[:d])), estimate
