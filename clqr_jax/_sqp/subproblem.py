"""The convex QP of one iteration, in scaled units. Its variables are the steps in u and x.

The dynamics, `x0` and `u_bounds` stay exact. Every other hard constraint is *elastic*: it may be
violated at a linear penalty, as in Fletcher's Sl1QP method. So the QP is always feasible. If the
linearised constraints can be met, a penalty above their multipliers does not change its solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.float_bits import LOG_ZERO, largest
from .._checked.scaling import PADDING, ScaledSystem
from .._inequalities.qp import QP, BoundRows, prepare
from .._kkt.assembly import KKTVector
from .._kkt.system import Stage, System, Table
from .._nonlinear.nlp import NLP, TaylorModel, Trajectory
from .._problem.bounds import Entries, Limits
from .._problem.functions import Expansion, StagesAndEnd
from .._problem.tolerances import Real, precision
from .convexity import correction

_OVER_SOFT = 10  # A hard constraint's penalty is at least this many times that of any soft one.


def linearised(program: NLP, w: Trajectory, expansions: StagesAndEnd[Expansion]) -> TaylorModel:
    """Return the scaled model at an unscaled w. Its first gap is the distance from w to `x0`."""
    model, m = program.taylor_model(w / program.units.w[None], expansions), program.sizes.m
    if program.frame.x0 is None:
        return model
    gap = jnp.where(np.array(program.free_start), 0, program.frame.x0 - w[1, m:])
    gaps = model.values.gaps.at[0].set(gap / program.units.w[m:])
    return model._replace(values=model.values._replace(gaps=gaps))


def _elastic(program: NLP, model: TaylorModel) -> Limits:
    """Return the limits on the constrained values, with a penalty on the elastic ones."""
    (lower, upper, linear, quadratic), controls = program.bounds.limits, program.layout.u or 0
    if lower.shape[1] == controls:
        return program.bounds.limits
    if linear is None or quadratic is None:
        linear, quadratic = jnp.full_like(lower, np.inf), jnp.zeros_like(lower)
    is_hard = linear == np.inf
    is_elastic = is_hard & (np.arange(linear.shape[1]) >= controls)[None]
    # In these units the cost's slopes are at most 1, and a multiplier adds up those of N stages.
    of_soft = largest(*lax.stop_gradient((jnp.where(is_hard, 0, linear), quadratic)))
    penalty = program.plan.slots * jnp.maximum(precision(lower.dtype).huge, _OVER_SOFT * of_soft)
    # No step can mend a constraint on x0 alone, and its penalty would swamp the other multipliers.
    can_change = jnp.any((model.rows.G != 0) & program.is_variable[:, None], 2)
    is_left_out = is_hard & jnp.pad(~can_change, ((0, 0), (program.layout.box, 0)))
    lower, upper = jnp.where(is_left_out, -np.inf, lower), jnp.where(is_left_out, np.inf, upper)
    return Limits(lower, upper, jnp.where(is_elastic, penalty, linear), quadratic)


class Restraint(NamedTuple):
    """What keeps a QP's step within the region where the linearisation holds.

    Damping stands in for the curvature of the dynamics and the constraints, as in the method of
    Levenberg and Marquardt. It cannot shorten a step that the constraints dictate, such as one that
    closes the gaps of an unstable plant. So the QP may also be asked to repair less.

    Equalities that depend on each other where they hold are only nearly dependent elsewhere, and
    their linearisations would forbid good steps. A little play in each removes that.
    """

    damping: Real
    repair: Real  # the share of every violation that the step is to remove
    play: Real  # the share of its residual by which an equality may miss its target

    @classmethod
    def none(cls, dtype: np.dtype) -> "Restraint":
        return cls(*jnp.array([0, 1, 0], dtype))


class Subproblem(NamedTuple):
    """Minimise ½ Δw'H Δw + g'Δw, subject to the linearised dynamics and J Δw within `limits`.

    A free start adds `extra` controls before u, which move it in slot 0 and are padding elsewhere.
    """

    program: NLP
    model: TaylorModel  # with a convex Hessian
    limits: Limits

    @classmethod
    def of(cls, program: NLP, model: TaylorModel, restraint: Restraint) -> "Subproblem":
        """Build the QP. The damping is added later, by `as_qp`, since it may have to be raised."""
        hessian = model.hessian + correction(lax.stop_gradient(model.hessian), program.plan)
        values = model.values._replace(gaps=restraint.repair * model.values.gaps)
        offsets = values.constrained - (1 - restraint.repair) * program.violations(values)
        play = restraint.play * jnp.where(program.is_box, 0, jnp.abs(program.misses(values)))
        lower, upper, *penalties = _elastic(program, model)
        limits = Limits(lower - offsets - play, upper - offsets + play, *penalties)
        return cls(program, model._replace(hessian=hessian, values=values), limits)

    @property
    def extra(self) -> int:
        return sum(self.program.free_start)

    def with_extra(self, table: Float[Array, "slots columns"]) -> Table:
        """Put zero columns for the `extra` controls in front."""
        return jnp.pad(table, ((0, 0), (self.extra, 0)))

    def values(self, dw: Trajectory) -> Entries:
        """Return J Δw, by operations that JAX can transpose."""
        general = jnp.sum(self.model.rows.G * dw[:, None], 2)
        return jnp.hstack([dw[:, self.program.box], general])

    def _is_real(self) -> Bool[Array, "slots extra+d"]:
        """Which controls and states are not padding."""
        program, slot = self.program, jnp.arange(self.program.plan.slots, dtype=np.int32)[:, None]
        is_state = np.arange(program.sizes.d)[None] >= program.sizes.m
        of_start = jnp.broadcast_to(slot == 0, (len(slot), self.extra))
        return jnp.hstack([of_start, program.is_variable | (slot == 1) & is_state])

    def stages(self, damping: Real | float) -> Stage:
        """Return the matrices, with `damping` added to the Hessian's diagonal."""
        (n, d), extra = self.model.dynamics.shape[1:], self.extra
        columns = jnp.concatenate([self.model.hessian, self.model.dynamics], axis=1)
        columns = jnp.pad(columns, ((0, 0), (extra, 0), (extra, 0)))
        damped = self.program.is_variable.astype(columns.dtype) * damping
        diagonal = jnp.where(self._is_real(), self.with_extra(damped), 1)  # Padding stays at zero.
        columns += jnp.where(
            np.eye(extra + d + n, extra + d, dtype=bool)[None], diagonal[:, None], 0
        )
        if extra:
            free = np.flatnonzero(self.program.free_start)
            columns = columns.at[0, extra + d + free, np.arange(extra)].set(1)
        return Stage(columns, n)

    @property
    def data(self) -> Table:
        return self.with_extra(jnp.hstack([self.model.gradient, self.model.values.gaps]))

    def as_qp(self, damping: Real) -> QP:
        gaps, rows, extra = self.model.values.gaps, self.model.rows, self.extra
        # The matrices are scaled already, so the factors D only mark the padding.
        costates = jnp.zeros(gaps.shape, np.int32).at[-1].set(LOG_ZERO)
        D = jnp.hstack([jnp.where(self._is_real(), jnp.int32(0), PADDING), costates])
        system = System(self.stages(damping), self.program.plan, 0)
        G = jnp.pad(rows.G, ((0, 0), (0, 0), (extra, 0)))
        return prepare(
            ScaledSystem(system, D, jnp.ones(len(D), bool)),
            KKTVector(self.data, jnp.zeros_like(gaps[0])),
            BoundRows(G, rows.start + extra, rows.stop + extra),
            self.limits,
            smoothing=None,
        )
