"""Masking soft rows of infinite variance: missing measurements, and states without a prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._backend.products import diagonal
from .._problem.problem import Problem
from .._problem.softness import KINDS, Softness, as_matrices
from .assembly import Sizes

_OFFSETS = {"initial": "x0", "dynamics": "c", "mixed": "d", "state": "e", "terminal": "e_N"}


class MaskedProblem(NamedTuple):
    """A problem in which each missing row has zeros for its offset and its covariances."""

    problem: Problem  # Its softness is written out as matrices.
    missing: dict[str, Bool[Array, "*N rows"]]  # by kind of row


def without_infinities(problem: Problem) -> MaskedProblem:
    """Find the rows of infinite variance, and clear the data that they do not use."""
    if problem.softness is None:
        return MaskedProblem(problem, {})
    sizes, missing, matrices, offsets = Sizes.of(problem), {}, {}, {}
    for kind, S in problem.softness.given.items():
        S = as_matrices(S, getattr(sizes, KINDS[kind]))
        missing[kind] = gone = diagonal(S) == np.inf
        matrices[kind] = jnp.where(gone[..., None] | gone[..., None, :], 0, S)
        with jax.numpy_rank_promotion("allow"):
            offsets[_OFFSETS[kind]] = jnp.where(gone, 0, getattr(problem, _OFFSETS[kind]))
    return MaskedProblem(problem.replace(softness=Softness(**matrices), **offsets), missing)
