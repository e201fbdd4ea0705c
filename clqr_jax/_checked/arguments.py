"""Reads the options that the entry points share, and builds the `Solution` that they return."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
from jaxtyping import Array

from .._backend.dispatch import without_derivatives
from .._backend.sharding import partitioned_by_compiler
from .._kkt.lagrangian import Variables
from .._kkt.lifting import Lifted
from .._kkt.method_choice import Method, Plans, choose_plan, for_equal_stages
from .._problem.functions import Functions
from .._problem.problem import Problem, layout_of
from .._problem.solution import Solution
from .._problem.tolerances import RankTolerances, Real, Tolerance, acceptance
from .implicit import Parameters, differentiable_answer
from .linear_solve import FactoredSolution, SolverOptions

Autodiff = Literal["reverse", "forward"]


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}.")


class SolveArguments(NamedTuple):
    method: Method
    rank_tol: Tolerance | None
    tol: Tolerance | None
    throw: bool
    autodiff: Autodiff = "reverse"
    rescue: bool = True
    unique: bool = True
    keep_failed: bool = False

    def prepare(
        self, problem: Problem, in_any_context: bool = False
    ) -> tuple[Problem, Plans, SolverOptions]:
        """Return the lifted `problem` with its gradients stopped, its plans, and the options."""
        fixed, dtype = without_derivatives(problem), problem.A.dtype
        options = SolverOptions(
            RankTolerances.read(self.rank_tol, dtype),
            acceptance(self.tol, dtype, bounded=layout_of(problem) is not None),
            rescue=bool(self.rescue),
            unique=bool(self.unique),
            keep_failed=bool(self.keep_failed) and not self.throw,
        )
        return fixed, choose_plan(fixed, self.method, in_any_context=in_any_context), options

    def prepare_without_bounds(
        self, lifted: Lifted, in_any_context: bool = False
    ) -> tuple[Problem, Plans, SolverOptions]:
        """`prepare`, with plans that store a lifted problem's equal stages only once."""
        fixed, plans, options = self.prepare(lifted.problem, in_any_context)
        return fixed, for_equal_stages(plans) if lifted.has_equal_stages else plans, options

    def present(
        self,
        lifted: Lifted,
        solved: FactoredSolution,
        smoothing: Real | None = None,
        functions: Functions | None = None,
    ) -> Solution:
        """Attach the derivatives to a solution, and undo any lifting."""
        inputs, s = Parameters(lifted.problem, smoothing, functions), solved.solution
        z, objective = differentiable_answer(inputs, solved, self.autodiff == "reverse", self.throw)
        status, stage = s.status, s.failed_stage
        if lifted.differs:
            z, status, stage = _lower(lifted, z, status, stage)
        return dataclasses.replace(
            s, x=z.x, u=z.u, objective=objective, multipliers=z.multipliers,
            status=status, failed_stage=stage, _smoothed=smoothing is not None,
        )  # fmt: skip


@jax.jit
@partitioned_by_compiler
def _lower(lifted: Lifted, z: Variables, status: Array, stage: Array) -> tuple:
    return lifted.lifting.lower(z), *lifted.lower_verdict(status, stage)
