"""The public `explain`: the least change of the constraints that makes a problem feasible."""

import dataclasses
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend.dispatch import is_staged
from .._kkt.lagrangian import Variables
from .._kkt.lifting import Lifted
from .._kkt.unknowns import read_guess
from .._nonlinear.nonlinear_problem import NonlinearProblem
from .._problem.problem import Problem, layout_of
from .._problem.solution import Multipliers, Solution
from .._problem.status import Status
from .._problem.tolerances import AS_GOOD_AS_INFINITE, precision
from .._solve.solve import solve
from .elastic import Elastic, Sides, Trajectory
from .ranges import value_sizes
from .rows_as_bounds import AnyProblem, as_rows, frame_of, rows_as_bounds

T = TypeVar("T")

_LINEAR_NAMES = {"mixed": "C", "state": "E", "terminal": "E_N"}
_NONLINEAR_NAMES = {"mixed": "equality", "terminal": "terminal_equality"}
_MOST_LINES = 20


@dataclasses.dataclass(frozen=True)
class Conflict:
    """One constraint that has to give way, by `amount` in its own units.

    `side` is "upper" if its value must be allowed to be larger, and "lower" if smaller.
    """

    field: str
    stage: int
    row: int
    side: Literal["lower", "upper"]
    amount: float


@dataclasses.dataclass(frozen=True)
class Explanation:
    """The `conflicts`, largest first, and the `solution` of the problem once they are relaxed.

    `has_converged` is false if the search ended early, so that a smaller relaxation may do.
    """

    conflicts: list[Conflict]
    solution: Solution
    has_converged: bool = True

    def __repr__(self) -> str:
        status = Status(int(self.solution.status))
        if not self.conflicts:
            failure = f", but its solve ends as {status.name}" * (status != Status.SOLVED)
            return f"No constraints conflict: the problem is feasible{failure}."
        width = max(len("field"), *(len(conflict.field) for conflict in self.conflicts))
        lines = [f"{'field':{width}}  stage  row  side   amount"]
        for c in self.conflicts[:_MOST_LINES]:
            lines.append(f"{c.field:{width}}  {c.stage:5}  {c.row:3}  {c.side}  {c.amount:.5g}")
        if (left := len(self.conflicts) - _MOST_LINES) > 0:
            lines.append(f"and {left} smaller ones")
        if not self.has_converged:
            lines.append("The search did not converge, so a smaller relaxation may do.")
        if status != Status.SOLVED:
            lines.append(f"With these relaxed, the solve ends as {status.name}.")
        return "\n".join(lines)


def explain(problem: Problem | NonlinearProblem, guess: Any = None) -> Explanation:
    """Find which constraints make a problem infeasible, and by how much. Call it outside `jit`.

    It relaxes the equality rows and the hard bounds as little as it can, but never `x0`, the
    dynamics or `u_bounds`. Each violation counts relative to the range of its constraint's value,
    so the answer does not depend on units. For a nonlinear problem the answer is local, and
    `guess` is that of `solve`.
    """
    if is_staged(problem, guess):
        raise TypeError("explain needs the problem's values: call it outside jit, vmap and grad.")
    first = solve(problem, throw=False, guess=guess)
    if first.status == Status.NOT_FINITE:
        raise ValueError(
            f"explain needs finite data, but found NaN or inf at stage {first.failed_stage}."
        )
    if first.ok:
        return Explanation([], first)
    if isinstance(problem, NonlinearProblem):
        return _relax(problem, guess, first)
    # The elastic problem is nearly a linear program, for which float32 is often too coarse.
    with jax.enable_x64(True):
        found = _relax(_in_precision(problem, np.float64), guess, first)
        return dataclasses.replace(found, solution=_in_precision(found.solution, first.x.dtype))


def _in_precision(tree: T, dtype: Any) -> T:
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if eqx.is_inexact_array(a) else a, tree)


def _relax(problem: AnyProblem, guess: Any, first: Solution) -> Explanation:
    """Explain a problem whose `first` solve has failed."""
    lifted = Lifted.of(problem) if isinstance(problem, Problem) else None
    if lifted is not None and lifted.differs and lifted.indefinite:
        raise ValueError("softness is not positive semidefinite, so its exact rows are undefined.")
    exact = problem if lifted is None else lifted.problem
    original, rewritten = frame_of(exact), rows_as_bounds(exact)
    frame, is_infeasible = frame_of(rewritten), bool(first.status == Status.INFEASIBLE)
    if layout_of(frame) is None:
        return Explanation([], first)
    start = Trajectory(*read_guess(frame, (None, None) if guess is None else guess))
    elastic = Elastic(rewritten, start)
    _refuse_hopeless(elastic, front=0 if lifted is None else lifted.lifting.front)
    # The cost may be to blame. Penalties could then miss a feasible point that is very far away.
    is_open = not is_infeasible and first.status != Status.LOCALLY_INFEASIBLE
    point, has_converged = elastic.feasible_point(start) if is_open else None, True
    if point is None:
        point, has_converged = elastic.least_violation(start)
    solution = elastic.solve_widened(point)

    def as_stated(y: Multipliers) -> Variables:
        z = Variables(solution.x, solution.u, as_rows(y, original))
        return lifted.lifting.lower(z) if lifted is not None and lifted.differs else z

    names, conflicts = _NONLINEAR_NAMES if lifted is None else _LINEAR_NAMES, []
    tables = _significant(elastic, point, first.x.dtype, is_infeasible)
    for side, table in zip(("lower", "upper"), tables, strict=True):
        amounts = solution.multipliers._replace(**elastic.layout.groups(table, exact.horizon))
        conflicts += _listed(as_stated(amounts).multipliers, side, names)
    conflicts.sort(key=lambda c: (-c.amount, c.stage, c.row))
    x, u, y = as_stated(solution.multipliers)
    solution = dataclasses.replace(solution, x=x, u=u, multipliers=y)
    return Explanation(conflicts, solution, has_converged)


def _refuse_hopeless(elastic: Elastic, front: int) -> None:
    lower, upper = elastic.limits[:2]
    is_crossed = elastic.counts & ~elastic.may_widen & (lower > upper)
    for slot, column in np.argwhere(is_crossed)[:1]:
        raise ValueError(
            f"u_bounds has a lower limit of {lower[slot, column]:g} above its upper limit of "
            f"{upper[slot, column]:g} at stage {slot - 1 - front}, and explain never relaxes it."
        )
    for slot, _ in np.argwhere(elastic.counts & ((lower == np.inf) | (upper == -np.inf)))[:1]:
        raise ValueError(
            f"A bound at stage {slot - 1 - front} has a lower limit of inf or an upper limit of "
            "-inf, which no finite change can mend. Its sides may be swapped."
        )


def _significant(
    elastic: Elastic, point: Trajectory, dtype: np.dtype, is_infeasible: bool
) -> Sides:
    """Return the violations, without those that rounding the data to `dtype` could explain.

    If the problem `is_infeasible` by proof, at least the clearest violation is kept.
    """
    violations, rounding = elastic.violations(point), precision(dtype).rounding
    terms = value_sizes(elastic.linearised(point), point.sizes)
    noise = max(rounding, precision(point.x.dtype).accept) * terms
    # A constant value has no terms, so it borrows the scale of the other bounds, as in `solve`.
    limits = np.abs(np.stack(elastic.limits[:2]))[..., elastic.layout.box :]
    borrowed = rounding * np.max(limits, where=limits < AS_GOOD_AS_INFINITE, initial=0)
    clarity = violations / np.maximum(
        np.where(terms > 0, noise, borrowed), np.finfo(float).tiny ** 0.5
    )
    is_clearest = is_infeasible & (clarity == np.max(clarity, initial=0))
    return np.where((clarity > 1) | is_clearest, violations, 0)


def _listed(amounts: Multipliers, side: Any, names: dict[str, str]) -> list[Conflict]:
    """List the nonzero amounts, which are arranged like the multipliers of their constraints."""
    conflicts, horizon = [], len(amounts.dynamics)
    for kind in *names, "x_bounds", "g_bounds", "g_N_bounds":
        if (own := getattr(amounts, kind)) is not None:
            table, first = np.atleast_2d(own), horizon if own.ndim == 1 else 0
            conflicts += [
                Conflict(names.get(kind, kind), first + stage, row, side, float(table[stage, row]))
                for stage, row in np.argwhere(table).tolist()
            ]
    return conflicts
