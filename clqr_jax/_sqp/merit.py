"""The exact penalty function that judges a step, and how its verdict restrains the next QP.

The merit of a trajectory is its objective plus the weighted absolute violations of the dynamics and
the hard constraints (Han's merit function). With weights above the QP's multipliers, it falls along
the step. All values here are in the problem's own units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import Flag, first_that_holds
from .._backend.float_bits import largest, most
from .._nonlinear.line_search import satisfies_armijo, stays_near_feasible
from .._nonlinear.newton_system import FIRST_SHIFT
from .._nonlinear.nlp import NLP, FunctionValues, Trajectory
from .._problem.tolerances import Real, precision
from .step import Step
from .subproblem import Restraint, Subproblem

Weights = Float[Array, "slots n+width"]  # for the dynamics, and then for the constrained values

_OVER_MULTIPLIER = 1.1
_LEAST_WEIGHT = 0.1  # as a share of the same constraint's largest weight along the horizon
_GOOD = 0.5  # A step is good if the merit falls by this share of what the QP predicts.
_DEEPEST_CUT = 1 / 16  # A shorter step restrains the next QP no more than one of this length.
_LEAST_REPAIR = 1e-3
_PLAY_PER_STEP = 4  # The play shrinks with the steps, or it would slow the last ones down.
_MOST_PLAY = 0.3


def _infeasibility(stated: NLP, weights: Weights, values: FunctionValues) -> Real:
    return jnp.sum(weights * jnp.abs(jnp.hstack([values.gaps, stated.violations(values)])))


def _merit(stated: NLP, weights: Weights, values: FunctionValues) -> Real:
    return stated.objective(values) + _infeasibility(stated, weights, values)


def _scaled_weights(sub: Subproblem, step: Step) -> Weights:
    n, sizes = sub.program.sizes.n, jnp.abs(step.z[:, sub.program.sizes.d :])
    # The multipliers of x0 and of stage 0 do not count for later stages: they can be huge alone.
    weights = _OVER_MULTIPLIER * jnp.maximum(sizes, _LEAST_WEIGHT * most(sizes[2:], 0)[None])
    if sub.limits.linear is None:
        return weights
    return weights.at[:, n:].min(sub.limits.linear)  # the price at which the QP accepts violations


class StepMerit(NamedTuple):
    """The merit function for one step, and what the QP predicts of it."""

    stated: NLP
    start: FunctionValues
    weights: Weights
    scaling: Weights  # the weights that turn violations into scaled units
    slope: Real  # the merit's change over the full step, with all functions linearised
    predicted: Real  # the same, with the cost's curvature
    terms: Real  # the size of the terms in the merit, which sets its rounding error
    is_dictated: Flag  # whether the step raises the QP's cost, so that the constraints force it

    @classmethod
    def of(
        cls, stated: NLP, w: Trajectory, start: FunctionValues, sub: Subproblem, step: Step
    ) -> "StepMerit":
        """Judge a step from the point w, at which the functions have the values `start`."""
        (n, m), units, model = (stated.sizes.n, stated.sizes.m), sub.program.units, sub.model
        dw, scaling = sub.program.split(step.z)[0], sub.program.table_units[:, n + m :] / units.cost
        weights, slopes = units.cost * scaling * _scaled_weights(sub, step), model.gradient * dw
        linear = FunctionValues(
            costs=start.costs + units.cost * jnp.sum(slopes, 1),
            gaps=start.gaps - units.w[None, m:] * model.values.gaps,
            constrained=start.constrained + units.values * sub.values(dw),
        )
        slope = _merit(stated, weights, linear) - _merit(stated, weights, start)
        curvature = jnp.sum(dw[:, :, None] * model.hessian * dw[:, None]) / 2
        terms = jnp.sum(jnp.abs(start.costs)) + jnp.sum(weights[:, :n] * jnp.abs(w[:, m:]))
        is_dictated = jnp.sum(slopes) + curvature + step.damping * jnp.sum(dw**2) / 2 > 0
        predicted = slope + units.cost * curvature
        return cls(stated, start, weights, scaling, slope, predicted, terms, is_dictated)

    @property
    def is_measurable(self) -> Flag:
        """Whether the step is to change the merit by more than its rounding error."""
        return -self.slope > precision(self.terms.dtype).rounding * self.terms

    def _before_and_after(self, values: FunctionValues) -> tuple[Real, Real]:
        before, after = (_merit(self.stated, self.weights, at) for at in (self.start, values))
        return before, after

    def accepts(self, values: FunctionValues, length: Real) -> Flag:
        descends = satisfies_armijo(
            *self._before_and_after(values), length * self.slope, self.terms
        )
        misses = (_infeasibility(self.stated, self.scaling, at) for at in (self.start, values))
        return descends & stays_near_feasible(*misses)

    def next_restraint(
        self, was: Restraint, dw: Trajectory, values: FunctionValues, length: Real
    ) -> Restraint:
        """Tighten the restraint after a short step, and loosen it after a good one."""
        (before, after), cut = self._before_and_after(values), jnp.maximum(length, _DEEPEST_CUT)
        damping = first_that_holds(
            (length < 1, 2 * jnp.maximum(was.damping, FIRST_SHIFT) / jnp.sqrt(cut)),
            (self.is_measurable & (after - before < _GOOD * self.predicted), was.damping / 5),
            otherwise=was.damping,
        )
        # A kink shortens most steps a little. That is no reason to leave gaps open.
        leaves_gaps = self.is_dictated & (length < _DEEPEST_CUT)
        repair = jnp.where(leaves_gaps, _DEEPEST_CUT * was.repair, 2 * was.repair)
        play = jnp.minimum(_PLAY_PER_STEP * largest(dw), _MOST_PLAY)
        return Restraint(damping, jnp.clip(repair, _LEAST_REPAIR, 1), play)
