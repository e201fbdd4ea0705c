"""Derivatives of a solution, by implicit differentiation of the KKT system.

From K z + b = 0 follows K dz + (dK z + db) = 0, and K is symmetric. So a tangent and a cotangent
each cost one more solve with the same factors, and nothing inside the solver, such as a rank
decision, is differentiated. The objective equals the Lagrangian at z, whose derivative needs no
solve. With bounds, K is the KKT matrix of the final active set.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float, PyTree

from .._backend.dispatch import is_traced, runs_at_once
from .._backend.forward_mode import jvp_where_perturbed, without_zeros
from .._backend.model_programs import full_precision, per_model
from .._backend.products import flattened
from .._backend.sharding import partitioned_by_compiler, varies_as_much, vary_together
from .._kkt.active_set import ActiveSet
from .._kkt.assembly import Sizes
from .._kkt.lagrangian import Variables, kkt_equations, lagrangian, with_all_multipliers
from .._problem.functions import Functions
from .._problem.problem import Problem
from .._problem.raising import raise_on_failure
from .._problem.status import Status
from .linear_solve import FactoredSolution, solve_derivative

T = TypeVar("T")
Optimum = tuple[Variables, Float[Array, ""]]  # the unknowns and the objective


class Parameters(NamedTuple):
    problem: Problem
    smoothing: Float[Array, ""] | None
    functions: Functions | None = None  # of a nonlinear problem; `problem` is then its frame


def _jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, or `per_model` if the first argument holds a nonlinear problem's functions."""
    linear, nonlinear = jax.jit(function, **options), per_model(jax.jit, **options)(function)
    return lambda inputs, *args: (linear if inputs.functions is None else nonlinear)(inputs, *args)


def _active(inputs: Parameters, active: ActiveSet | None) -> ActiveSet | None:
    return active and active._replace(smoothing=inputs.smoothing)


def _equations(inputs: Parameters, z: Variables, active: ActiveSet | None) -> Optimum:
    arguments = inputs.problem, z, _active(inputs, active), inputs.functions
    return kkt_equations(*arguments), lagrangian(*arguments)


def _respond(
    throw: bool,
    inputs: Parameters,
    solved: FactoredSolution,
    z: Variables,
    rhs: Variables,
    forward: bool,
) -> Variables:
    """Solve K dz + rhs = 0, in a way that JAX can transpose and differentiate again."""

    def solve(right: Variables) -> Variables:
        dz, status = solve_derivative(solved, right, Sizes.of(inputs.problem))
        if forward and not solved.options.unique:  # Do not raise: only the objective may be wanted.
            status = jnp.where(solved.is_unique, status, Status.SOLVED.code)
        return raise_on_failure(dz, status, None) if throw else dz

    if runs_at_once(inputs, solved.solution, rhs):
        return solve(rhs)

    # `custom_linear_solve` gets one flat array: its transpose fails if only some leaves are linear.
    flat, unflatten = flattened(rhs)

    def negated(dz: Array) -> Array:
        with full_precision():
            _, product = jax.jvp(
                lambda z: _equations(inputs, z, solved.active)[0], (z,), (unflatten(dz),)
            )
        return -flattened(product)[0]

    def solve_flat(_: Any, right: Array) -> Array:
        return flattened(solve(unflatten(right)))[0]

    return unflatten(lax.custom_linear_solve(negated, flat, solve_flat, symmetric=True))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_tangents(throw: bool, inputs: Parameters, solved: FactoredSolution) -> Optimum:
    """Return the answer in `solved` as a function of the inputs, differentiable to any order."""
    s = solved.solution
    return Variables(s.x, s.u, s.multipliers), s.objective


def _if_solved(status: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(status == Status.SOLVED, leaf, 0), tree)


@_jit
def _tangent_rhs(
    inputs: Parameters, tangent: Parameters, z: Variables, active: ActiveSet | None, status: Array
) -> Optimum:
    _, (rhs, slope) = jvp_where_perturbed(lambda own: _equations(own, z, active), inputs, tangent)
    return rhs, _if_solved(status, slope)


@functools.partial(_with_tangents.defjvp, symbolic_zeros=True)
def _push_forward(throw: bool, primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    inputs, solved = primals
    z, objective = _with_tangents(throw, inputs, solved)
    tangent = without_zeros(tangents[0])
    rhs, slope = _tangent_rhs(inputs, tangent, z, solved.active, solved.solution.status)
    return (z, objective), (_respond(throw, inputs, solved, z, rhs, forward=True), slope)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_cotangents(throw: bool, inputs: Parameters, solved: FactoredSolution) -> Optimum:
    """`_with_tangents`, with a custom reverse-mode rule in place of the forward-mode one."""
    return _with_tangents(throw, inputs, solved)


def _record(throw: bool, inputs: PyTree, solved: PyTree) -> tuple[Optimum, tuple]:
    """The forward pass of the VJP. What it saves must not depend on which inputs are perturbed.

    JAX keeps one structure of residuals for a traced call, however often it is differentiated.
    """
    inputs, solved = custom_vjp_primal_tree_values((inputs, solved))
    answer = _with_tangents(throw, inputs, solved)
    return answer, (inputs, solved, answer[0])


@jax.jit
def _with_zeros(cotangent: PyTree, z: Variables) -> Variables:
    def fill(value: Array, given: Array | None) -> Array:
        return jnp.zeros_like(value) if given is None else given

    return jax.tree.map(fill, z, cotangent)


@_jit
def _onto_fields(
    inputs: Parameters, z: Variables, active: ActiveSet | None, on: tuple, status: Array
) -> Parameters:
    """Pull back the cotangents `on` the KKT residual and the objective. None stands for zero."""

    def used(own: Parameters) -> list:
        parts = zip(_equations(own, z, active), on, strict=True)
        return [None if cotangent is None else value for value, cotangent in parts]

    return jax.vjp(used, inputs)[1]([on[0], _if_solved(status, on[1])])[0]


def _pull_back(throw: bool, saved: tuple, cotangent: PyTree) -> tuple[Parameters, None]:
    if saved[2].x.dtype == np.float64 and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        with jax.enable_x64(True):  # The solve ran under `enable_x64`, which has since been left.
            return _pull_back(throw, saved, cotangent)
    inputs, solved, z = saved
    given = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, cotangent)
    (on_z, on_objective), adjoint = given, None
    if jax.tree.leaves(on_z):
        adjoint = _respond(throw, inputs, solved, z, _with_zeros(on_z, z), forward=False)
    on = adjoint, on_objective
    return _onto_fields(inputs, z, solved.active, on, solved.solution.status), None


_with_cotangents.defvjp(_record, _pull_back, symbolic_zeros=True)


def _differentiable(
    inputs: Parameters, solved: FactoredSolution, reverse: bool, throw: bool
) -> Optimum:
    # The reverse rule differentiates in all inputs, and a forward-only model pays for each number.
    reverse &= inputs.functions is None or not inputs.functions.is_forward_only
    rule = _with_cotangents if reverse else _with_tangents
    # The functions were traced for the mesh axes that their arrays vary over, so do not add any.
    own, solved = vary_together((inputs._replace(functions=None), solved))
    return rule(throw, own._replace(functions=inputs.functions), solved)


_staged = _jit(partitioned_by_compiler(_differentiable), static_argnums=(2, 3))


@_jit
@partitioned_by_compiler
def _with_all_multipliers(inputs: Parameters, z: Variables, active: ActiveSet) -> Variables:
    active = active._replace(smoothing=inputs.smoothing)
    return with_all_multipliers(inputs.problem, z, active, inputs.functions)


def constant_unless(ok: Array, tree: PyTree) -> PyTree:
    """Stop the gradients of a failed solve. The functions may be NaN at its last iterate."""

    def cut(leaf: Array) -> Array:
        can_be_cut = is_traced(leaf) and eqx.is_inexact_array(leaf) and varies_as_much(leaf, ok)
        return jnp.where(ok, leaf, lax.stop_gradient(leaf)) if can_be_cut else leaf

    return jax.tree.map(cut, tree)


def differentiable_answer(
    inputs: Parameters, solved: FactoredSolution, reverse: bool, throw: bool
) -> Optimum:
    """Return a solve's answer, with its derivatives if the inputs are traced."""
    s = solved.solution
    z, objective = Variables(s.x, s.u, s.multipliers), s.objective
    if inputs.functions is not None and is_traced(inputs):
        inputs = constant_unless(s.ok, inputs)
    if is_traced(inputs):
        attach = _differentiable if runs_at_once(s) else _staged
        z, objective = attach(inputs, solved, reverse, throw)
    if solved.active is not None:
        z = _with_all_multipliers(inputs, z, solved.active)
    if inputs.functions is not None and is_traced(inputs):
        return constant_unless(s.ok, (z, objective))
    return z, objective
