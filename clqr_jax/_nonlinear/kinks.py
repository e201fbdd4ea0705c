"""Whether a point lies on a kink of the model, and where to look on each side of it.

On a kink, the derivatives describe one side at most, and the cost may fall on another. So the
functions' slopes are compared along a few short lines through the point. For any two variables of
a stage, some line enters each of their four quadrants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend.control import Flag, Index
from .._backend.float_bits import most
from .._inequalities.bounded_solve import onto_bounds
from .._model.functions import Along, Outputs
from .._model.lagrangian import Variables
from .._model.tolerances import precision
from .local_step import Iterate, Setting
from .program import arbitrary

_REACH_POWER = 0.6  # of eps. A line is longer than the error of the point, and no more.
# The points of a line are unevenly spaced, because the slope on a tie is the mean of both sides.
_NODES, _WEIGHTS = (-1, 0, 2), (2, -3, 1)  # The weighted sum of a linear function is zero.
_CURVED = 0.1  # the share of a slope's change along a line that may be other than linear


class _Path(NamedTuple):
    x: Float[Array, "N+1 n"]
    u: Float[Array, "N m"]

    def plus(self, share: Array | float, move: "_Path") -> "_Path":
        return jax.tree.map(lambda a, b: a + share * b, self, move)


def reach(dtype: np.dtype) -> float:
    """Return the farthest that a line gets from its point, relative to the variables' sizes."""
    return 4 * precision(dtype).eps ** _REACH_POWER


def count_lines(setting: Setting) -> int:
    """Return one for each bit that numbers a stage's variables, and one more."""
    return (setting.functions.state_size + setting.functions.control_size - 1).bit_length() + 1


def _clipped(setting: Setting, at: Iterate, path: _Path) -> _Path:
    return _Path(*onto_bounds(setting.frame, *path, jnp.zeros_like(at.activity), jnp.array(True)))


def _line(setting: Setting, at: Iterate, line: Index) -> tuple[_Path, _Path]:
    """Return a line's middle and direction. At a bound, it starts there and runs inward."""
    point, m = _Path(at.z.x, at.z.u), at.z.u.shape[1]
    sizes = jnp.concatenate([most(point.u, 0), most(point.x, 0)]) + setting.units
    lengths = reach(sizes.dtype) / 4 * sizes
    lengths = lengths.at[m:].max(precision(sizes.dtype).last_bits * jnp.abs(setting.origin))
    is_turned = (2 * jnp.arange(len(sizes), dtype=np.int32) >> line) & 1 == 1
    moves = jnp.broadcast_to(jnp.where(is_turned, -lengths, lengths), (len(point.x), len(sizes)))
    moves *= 1 + arbitrary(moves, line) / 3
    move = _Path(moves[:, m:].at[0].set(0), moves[:-1, :m])

    def leaves_bounds(share: float) -> _Path:
        end = point.plus(share, move)
        return jax.tree.map(jnp.not_equal, end, _clipped(setting, at, end))

    def inward(move: Array, ahead: Array, behind: Array) -> tuple[Array, Array]:
        move = jnp.where(ahead, jnp.where(behind, 0, -move), move)
        return jnp.where(ahead | behind, move, 0), move

    offset, move = map(
        _Path._make, zip(*map(inward, move, leaves_bounds(3), leaves_bounds(-3)), strict=True)
    )
    return point.plus(1, offset), move


def has_kink(setting: Setting, at: Iterate) -> Flag:
    """Whether a function's slope or curvature jumps near the point."""
    dtype = at.z.x.dtype

    def values(path: _Path) -> Along[Outputs]:
        return jax.vjp(setting.functions.values, *path)[0]  # A `custom_vjp` has a slope only so.

    def jumps(slopes: Float[Array, "3 ..."]) -> Flag:
        second = sum(weight * slope for weight, slope in zip(_WEIGHTS, slopes, strict=True))
        noise = precision(dtype).rounding * most(slopes, 0)
        return jnp.any(~(jnp.abs(second) <= _CURVED * jnp.abs(slopes[2] - slopes[0]) + noise))

    def along(line: Index) -> Flag:
        middle, move = _line(setting, at, line)
        nodes = jnp.array(_NODES, dtype)
        slopes = lax.map(lambda t: jax.jvp(values, (middle.plus(t, move),), (move,))[1], nodes)
        return jnp.any(jnp.stack([jumps(leaf) for leaf in jax.tree.leaves(slopes)]))

    return jnp.any(lax.map(along, jnp.arange(count_lines(setting), dtype=np.int32)))


def beside(setting: Setting, at: Iterate, end: Index) -> Iterate:
    """Return one of the ends of the lines, which are numbered from zero."""
    middle, move = _line(setting, at, end // 2)
    share = jnp.where(end % 2 == 0, *jnp.array(_NODES[::2], middle.x.dtype))
    return at._replace(z=Variables(*middle.plus(share, move), at.z.multipliers))
