"""A differentiable JAX solver for constrained LQR problems and nonlinear optimal control.

The method is from João Sousa-Pinto and Dominique Orban, "An Efficient Algorithm for Solving
Linear Equality-Constrained LQR Problems".
"""

import importlib
from types import ModuleType

from . import _exports, _pickles
from ._accuracy.factorization import Factorization
from ._api.factor import factor
from ._api.feasible_domains import FeasibleDomains, feasible_domains
from ._api.kkt_residual import BoundedKKTResidual, KKTResidual, kkt_residual
from ._api.policy import Policy, policy
from ._api.recover_multipliers import recover_multipliers
from ._api.reduce import Reduction, reduce
from ._api.solve import solve
from ._api.stationary_policy import StationaryPolicy, stationary_policy
from ._api.uncertainty import Uncertainty, uncertainty
from ._method.relation import AffineRelation
from ._model.bounds import Bounds
from ._model.discretisation import _RungeKutta as _RungeKutta
from ._model.discretisation import discretize
from ._model.nonlinear_problem import NonlinearProblem
from ._model.padding import StageSizes
from ._model.problem import Problem
from ._model.softness import Softness
from ._model.solution import Multipliers, Solution, Unpadded
from ._model.status import SolveError, Status
from ._pickles import _unpickle as _unpickle

__version__ = "0.1.0"

__all__ = [
    "AffineRelation",
    "BoundedKKTResidual",
    "Bounds",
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
    "factor",
    "feasible_domains",
    "kkt_residual",
    "policy",
    "recover_multipliers",
    "reduce",
    "solve",
    "stationary_policy",
    "uncertainty",
]

_pickles.use_public_paths(__name__, [*__all__, "_RungeKutta"])  # `discretize` returns one.
_pickles.keep_old_paths(__name__)
_exports.register(__name__, __all__)


def __getattr__(name: str) -> ModuleType:
    """Import the modules that need Optax or Matplotlib only when they are used."""
    if name in ("examples", "learning", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
