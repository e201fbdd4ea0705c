"""Derivatives through the KKT system.

From K z + b = 0 follows K dz + (dK z + db) = 0, and K is symmetric. So a tangent and a
cotangent each cost one more solve with the same factors, and nothing inside the solver, least
of all a rank decision, is differentiated. The objective is the Lagrangian at z, whose
derivative needs no solve at all.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._accuracy.answer import Solved, solve_derivative
from .._backend.control import runs_at_once
from .._model.assembly import Sizes
from .._model.lagrangian import Variables, kkt_equations, lagrangian
from .._model.problem import Problem
from .._model.status import Status, raise_on_failure

Answer = tuple[Variables, Float[Array, ""]]  # the unknowns and the objective


def _equations(problem: Problem, z: Variables) -> Answer:
    return kkt_equations(problem, z), lagrangian(problem, z)


def _respond(throw: bool, problem: Problem, solved: Solved, drive: Variables) -> Variables:
    """Solve K dz + drive = 0, in a way that JAX can transpose and differentiate again."""

    def solve(right: Variables) -> Variables:
        dz, status = solve_derivative(solved, right, Sizes.of(problem))
        return raise_on_failure(dz, status, None) if throw else dz

    if runs_at_once(problem, solved.solution, drive):
        return solve(drive)

    # One flat array, because the transpose rule fails if only some leaves are being transposed.
    flat, unflatten = ravel_pytree(drive)

    def negated(z: Array) -> Array:
        zero, equations = unflatten(jnp.zeros_like(z)), functools.partial(kkt_equations, problem)
        _, product = jax.jvp(equations, (zero,), (unflatten(z),))
        return -ravel_pytree(product)[0]

    return unflatten(
        lax.custom_linear_solve(
            negated, flat, lambda _, right: ravel_pytree(solve(unflatten(right)))[0], symmetric=True
        )
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_tangents(throw: bool, problem: Problem, solved: Solved) -> Answer:
    """Return the answer in `solved` as a function of the problem, differentiable to any order."""
    s = solved.solution
    return Variables(s.x, s.u, s.multipliers), s.objective


@jax.jit
def _tangent_drive(problem: Problem, tangent: Problem, z: Variables, status: Array) -> Answer:
    _, (drive, slope) = jax.jvp(lambda p: _equations(p, z), (problem,), (tangent,))
    return drive, jnp.where(status == Status.SOLVED, slope, 0)


@with_tangents.defjvp
def _push_forward(throw: bool, primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    problem, solved = primals
    z, objective = with_tangents(throw, problem, solved)
    drive, slope = _tangent_drive(problem, tangents[0], z, solved.solution.status)
    return (z, objective), (_respond(throw, problem, solved, drive), slope)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def with_cotangents(throw: bool, problem: Problem, solved: Solved) -> Answer:
    """`with_tangents` with a reverse rule of its own."""
    return with_tangents(throw, problem, solved)


def _record(throw: bool, problem: PyTree, solved: PyTree) -> tuple[Answer, tuple]:
    perturbed = jax.tree.map(lambda leaf: leaf.perturbed, problem)
    problem, solved = custom_vjp_primal_tree_values((problem, solved))
    answer = with_tangents(throw, problem, solved)
    return answer, (eqx.partition(problem, perturbed), solved, answer[0])


@jax.jit
def _with_zeros(cotangent: PyTree, answer: Answer) -> Answer:
    def fill(given: Array | None, value: Array) -> Array:
        return jnp.zeros_like(value) if given is None else given

    return jax.tree.map(fill, cotangent, answer, is_leaf=lambda leaf: leaf is None)


@jax.jit
def _onto_fields(
    parts: tuple[Problem, Problem], z: Variables, on: Answer, status: Array
) -> Problem:
    """Return the cotangents of the first part's fields."""
    pull_back = jax.vjp(lambda own: _equations(eqx.combine(own, parts[1]), z), parts[0])[1]
    return pull_back((on[0], jnp.where(status == Status.SOLVED, on[1], 0)))[0]


def _pull_back(throw: bool, saved: tuple, cotangent: PyTree) -> tuple[Problem, None]:
    parts, solved, z = saved
    given = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, cotangent)
    adjoint, on_objective = _with_zeros(given, (z, solved.solution.objective))
    if jax.tree.leaves(given[0]):
        adjoint = _respond(throw, eqx.combine(*parts), solved, adjoint)
    return _onto_fields(parts, z, (adjoint, on_objective), solved.solution.status), None


with_cotangents.defvjp(_record, _pull_back, symbolic_zeros=True)


@jax.custom_jvp
def refuse_derivatives(tree: PyTree) -> PyTree:
    """Return the input, and raise if it is differentiated, rather than give a silent zero."""
    return tree


@refuse_derivatives.defjvp
def _refuse(primals: tuple, tangents: tuple) -> Any:
    raise TypeError(
        "Of the functions in clqr_jax, solve and kkt_residual have derivatives; the building "
        "blocks rest on rank decisions and have none. Differentiate solve, or wrap the "
        "arguments in jax.lax.stop_gradient."
    )
