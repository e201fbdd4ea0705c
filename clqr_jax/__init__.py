"""A differentiable JAX solver for constrained LQR problems and nonlinear optimal control.

The method is from João Sousa-Pinto and Dominique Orban, "An Efficient Algorithm for Solving
Linear Equality-Constrained LQR Problems".
"""

import importlib
from types import ModuleType

from . import _exports, _pickles
from ._blocks.feasible_domains import FeasibleDomains, feasible_domains
from ._blocks.kkt_residual import BoundedKKTResidual, KKTResidual, kkt_residual
from ._blocks.recover_multipliers import recover_multipliers
from ._blocks.reduce import Reduction, reduce
from ._checked.factorization import Factorization
from ._explain.explain import Conflict, Explanation, explain
from ._method.relation import AffineRelation
from ._nonlinear.discretisation import _RungeKutta as _RungeKutta
from ._nonlinear.discretisation import discretize
from ._nonlinear.nonlinear_problem import NonlinearProblem
from ._pickles import _unpickle as _unpickle
from ._policy.policy import Policy, policy
from ._problem.bounds import Bounds
from ._problem.padding import StageSizes
from ._problem.problem import Problem
from ._problem.softness import Softness
from ._problem.solution import Multipliers, Solution, Unpadded
from ._problem.status import SolveError, Status
from ._solve.factor import factor
from ._solve.solve import solve
from ._sqp.sqp import sqp
from ._stationary.stationary_policy import StationaryPolicy, stationary_policy
from ._uncertainty.uncertainty import Uncertainty, uncertainty

__version__ = "0.1.0"

__all__ = [
    "AffineRelation",
    "BoundedKKTResidual",
    "Bounds",
    "Conflict",
    "Explanation",
    "Factorization",
    "FeasibleDomains",
    "KKTResidual",
    "Multipliers",
    "NonlinearProblem",
    "Policy",
    "Problem",
    "Reduction",
    "Softness",
    "Solution",
    "SolveError",
    "StageSizes",
    "StationaryPolicy",
    "Status",
    "Uncertainty",
    "Unpadded",
    "discretize",
    "explain",
    "factor",
    "feasible_domains",
    "kkt_residual",
    "policy",
    "recover_multipliers",
    "reduce",
    "solve",
    "sqp",
    "stationary_policy",
    "uncertainty",
]

_STORED = [*__all__, "_RungeKutta"]  # `discretize` returns a `_RungeKutta`.
_pickles.use_public_paths(__name__, _STORED)
_pickles.keep_old_paths(__name__, _STORED)
_exports.register(__name__, __all__)

from . import mpc  # noqa: E402  It imports the names above.

_pickles.use_public_paths(mpc.__name__, mpc.__all__)
_exports.register(mpc.__name__, ["Run"])


def __getattr__(name: str) -> ModuleType:
    """Import the modules that need Optax or Matplotlib only when they are used."""
    if name in ("examples", "learning", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
