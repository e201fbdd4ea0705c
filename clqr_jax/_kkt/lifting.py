"""Lifting: rewriting soft equalities and a free start as exact equalities and a fixed start.

With S = L L', the soft rows `row = S y` are the exact rows `row + L v = 0` with extra controls v of
cost ½ |v|², placed before u. A row of infinite variance has a control that costs nothing. A soft or
free start adds a stage in front, and soft terminal rows become the mixed rows of an added last
stage.

L has no derivative where S is singular. So L is treated as a constant, and the lifted problem gets
the softness `S - stop_gradient(S)`. That is zero, so the solver ignores it, but in the Lagrangian
it gives the derivatives with respect to S.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.control import when
from .._backend.dense import square_root
from .._backend.float_bits import largest
from .._backend.products import dot, pad_to, symmetric
from .._backend.sharding import partitioned_by_compiler
from .._problem.bounds import Bounds
from .._problem.fields import AXES
from .._problem.padding import StageSizes
from .._problem.problem import Problem
from .._problem.softness import KINDS, STAGE_KINDS, Softness
from .._problem.solution import Multipliers
from .._problem.status import Status
from .._problem.tolerances import precision
from .assembly import STAGE_MATRICES, Sizes
from .lagrangian import Variables
from .missing import MaskedProblem, without_infinities


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lifting:
    """The sizes of a lifted problem, and the maps between its variables and the original ones."""

    sizes: Sizes
    soft: tuple[str, ...]
    free_start: bool

    @classmethod
    def of(cls, problem: Problem) -> "Lifting":
        sizes = Sizes.of(problem)
        given = () if problem.softness is None else problem.softness.given
        soft = tuple(kind for kind in given if getattr(sizes, KINDS[kind]))
        return cls(sizes, soft, problem.x0 is None)

    def count(self, kind: str) -> int:
        return getattr(self.sizes, KINDS[kind]) * (kind in self.soft)

    @property
    def front(self) -> int:
        """The number of stages put in front."""
        return int(self.free_start or "initial" in self.soft)

    @property
    def back(self) -> int:
        """The number of stages put at the end."""
        return int("terminal" in self.soft)

    @property
    def extra(self) -> int:
        """The number of extra controls."""
        inner = sum(map(self.count, STAGE_KINDS))
        return max(inner, self.front * self.sizes.n, self.count("terminal"))

    @property
    def mixed(self) -> int:
        """The number of mixed rows of the lifted problem."""
        return max(self.sizes.p + self.count("state"), self.count("terminal"))

    def stack(self, rank: int, inner: Array, first: Any = 0, last: Any = 0, more: int = 0) -> Array:
        """Extend a field by the added `first` and `last` stages. With neither, return it as is."""
        if not self.front and not self.back:
            return inner
        shape = inner.shape[inner.ndim - rank :]
        parts = (first, self.front), (inner, self.sizes.N + more), (last, self.back)
        return jnp.concatenate(
            [jnp.broadcast_to(jnp.asarray(a, inner.dtype), (count, *shape)) for a, count in parts]
        )

    def lift_multipliers(self, y: Multipliers) -> Multipliers:
        moved = [y.state] if "state" in self.soft else []
        mixed = pad_to(jnp.hstack([y.mixed, *moved]), self.sizes.N, self.mixed)
        closing = pad_to(y.terminal[: self.count("terminal")], self.mixed)
        bounds = dict(vars(y))
        if "u_bounds" in bounds:
            bounds["u_bounds"] = jnp.pad(y.u_bounds, ((0, 0), (self.extra, 0)))  # type: ignore[arg-type]
        for name in set(bounds) - {"g_N_bounds"}:
            bounds[name] = self.stack(1, bounds[name], more=name == "x_bounds")
        return Multipliers(
            y.initial,
            self.stack(1, y.dynamics, -y.initial),
            self.stack(1, mixed, last=closing),
            self.stack(1, y.state[:, self.count("state") :]),
            y.terminal[self.count("terminal") :],
            **bounds,
        )

    def lift_trajectory(self, lifted: Problem, x: Array, u: Array) -> tuple[Array, Array]:
        """Map states and controls to the lifted problem's, for a wholly or partly free start."""
        if not self.front:
            return x, u
        steering = dot(x[0], lifted.B[0])
        given, controls = x[0] - dot(lifted.B[0], steering), jnp.pad(u, ((0, 0), (self.extra, 0)))
        return self.stack(1, x, given, more=1), self.stack(1, controls, steering)

    def lower(self, z: Variables) -> Variables:
        """Map the lifted problem's trajectory and multipliers back to the original problem's."""
        (N, _, _, p, s, s_N), y = dataclasses.astuple(self.sizes)[:6], z.multipliers
        stages, states = slice(self.front, self.front + N), slice(self.front, self.front + N + 1)
        places = {"u_bounds": (stages, slice(self.extra, None)), "x_bounds": states}
        places |= {"g_bounds": stages, "g_N_bounds": ()}
        initial = -y.dynamics[0] if self.front else y.initial
        multipliers = Multipliers(
            jnp.zeros_like(initial) if self.free_start else initial,
            y.dynamics[stages],
            y.mixed[stages, :p],
            y.mixed[stages, p : p + s] if "state" in self.soft else y.state[stages],
            y.mixed[-1, :s_N] if self.back else y.terminal,
            **{name: value[places[name]] for name, value in vars(y).items()},
        )
        return Variables(z.x[states], z.u[stages, self.extra :], multipliers)


def _placed(block: Array, shape: tuple[int, ...], *corner: int, fill: float = 0) -> Array:
    """Embed the last axes of an array in a larger shape."""
    sizes = zip(corner, block.shape[block.ndim - len(shape) :], shape, strict=True)
    widths = [(start, full - start - size, 0) for start, size, full in sizes]
    return lax.pad(block, block.dtype.type(fill), [(0, 0, 0)] * (block.ndim - len(shape)) + widths)


def _added(*parts: Array) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return sum(parts[1:], parts[0])


def _covariance(finite: MaskedProblem, kind: str) -> tuple[Array, Bool[Array, "*N rows"]]:
    """Return the symmetric part of S and the flags of missing rows, both zero on padded rows."""
    S, missing = getattr(finite.problem.softness, kind), finite.missing[kind]
    S, sizes = S / 2 + S.mT / 2, finite.problem.stage_sizes
    if sizes is None or kind == "terminal":
        return S, missing
    counts = {"initial": sizes.n[0], "dynamics": sizes.n[1:], "mixed": sizes.p, "state": sizes.s}
    real = np.arange(S.shape[-1]) < np.array(counts[kind])[..., None]
    with jax.numpy_rank_promotion("allow"):
        return jnp.where(real[..., None] & real[..., None, :], S, 0), missing & real


class _Noise(NamedTuple):
    """The factor L of S = L L' and the cost of the extra controls v, for one kind of row."""

    L: Float[Array, "*N rows rows"]  # NaN unless S is finite and semidefinite
    cost: Float[Array, "*N rows rows"]  # the identity, with zeros for the controls of missing rows
    indefinite: Bool[Array, "*N"]


def _noise(S: Float[Array, "*N rows rows"], missing: Bool[Array, "*N rows"]) -> _Noise:
    if S.ndim == 3:
        return jax.vmap(_noise)(S, missing)
    rounding, eye = precision(S.dtype).rounding, np.eye(len(S), dtype=bool)
    root, rest = square_root(jnp.where(eye & missing[None], 1, symmetric(S)), 0, rounding)
    good, is_free = rest <= len(S) * rounding, jnp.any(missing[None] & (root != 0), 1)
    cost = jnp.asarray(eye & ~is_free[None], S.dtype)
    return _Noise(jnp.where(good, root.T, jnp.nan), cost, ~good & jnp.all(jnp.isfinite(S)))


class Lifted(NamedTuple):
    stated: Problem  # as the caller gave it
    problem: Problem  # as the solvers take it: lifted, if it has soft rows or a free start
    indefinite: Bool[Array, ""] | None  # whether some S is indefinite; None if nothing was lifted

    @classmethod
    def of(cls, stated: Problem) -> "Lifted":
        is_exact = stated.softness is None and stated.x0 is not None
        return cls(stated, stated, None) if is_exact else cls(stated, *_lift(stated))

    @property
    def differs(self) -> bool:
        """Whether anything had to be lifted."""
        return self.indefinite is not None

    @property
    def lifting(self) -> Lifting:
        return Lifting.of(self.stated)

    @property
    def has_equal_stages(self) -> bool:
        """Whether the matrices differ only in the stages that lifting adds at the ends."""
        p, softness = self.stated, self.stated.softness
        matrices = [getattr(p, name) for name in STAGE_MATRICES] + jax.tree.leaves(softness)
        return self.differs and p.stage_sizes is None and all(a.ndim < 3 for a in matrices)

    def lower_verdict(self, status: Array, stage: Array) -> tuple[Array, Array]:
        """Return the stated problem's status and failed stage."""
        # An indefinite softness has made the lifted problem NaN, but is reported as `NOT_CONVEX`.

        def relabelled() -> Array:
            used = without_infinities(self.stated).problem
            fields = [getattr(used, name) for name in AXES]
            finite = jnp.isfinite(largest(*jax.tree.leaves(fields)))
            return jnp.where(finite, Status.NOT_CONVEX.code, status)

        lifting = self.lifting
        if lifting.soft and self.indefinite is not None:
            status = when(self.indefinite, relabelled, status)
        own = jnp.clip(stage - lifting.front, 0, lifting.sizes.N)
        return status, jnp.where(stage < 0, stage, own)


def _lift_bounds(problem: Problem, lifting: Lifting) -> dict[str, Any]:
    (n, m), extra = problem.B.shape[-2:], lifting.extra
    fields: dict[str, Any] = {}

    def lifted(bounds: Bounds, size: int, offset: int, more: int) -> Bounds:
        def part(array: Array | None, fill: float) -> Array | None:
            if array is None:
                return None
            array = jnp.broadcast_to(array, (*array.shape[:-1], size))
            array = _placed(array, (offset + size,), offset, fill=fill)
            return lifting.stack(1, array, fill, fill, more)

        sides = part(bounds.lower, -np.inf), part(bounds.upper, np.inf)
        return Bounds(*sides, part(bounds.linear_penalty, 0), part(bounds.quadratic_penalty, 0))

    k = next((G.shape[-2] for G in (problem.G_x, problem.G_u) if G is not None), 0)
    places = {"u_bounds": (m, extra, 0), "x_bounds": (n, 0, 1), "g_bounds": (k, 0, 0)}
    for name, place in places.items():
        if (bounds := getattr(problem, name)) is not None:
            fields[name] = lifted(bounds, *place)
    if problem.G_x is not None:
        fields["G_x"] = lifting.stack(2, problem.G_x)
    if problem.G_u is not None:
        fields["G_u"] = lifting.stack(2, _placed(problem.G_u, (k, extra + m), 0, extra))
    return fields | {"G_N": problem.G_N, "g_N_bounds": problem.g_N_bounds}


def _lift_stage_sizes(sizes: StageSizes | None, lifting: Lifting) -> StageSizes | None:
    if sizes is None:
        return None
    before, after = lifting.front, lifting.back
    controls = (0,) * before + sizes.m + (0,) * after
    return StageSizes(
        n=sizes.n[:before] + sizes.n + sizes.n[-1:] * after,
        m=tuple(lifting.extra + m for m in controls),
        p=(lifting.mixed,) * len(controls),
        s=(lifting.sizes.s - lifting.count("state"),) * len(controls),
    )


@jax.jit
@partitioned_by_compiler
def _lift(problem: Problem) -> tuple[Problem, Bool[Array, ""]]:
    """Return the equivalent problem, and whether a softness is indefinite."""
    finite, lifting, dtype = without_infinities(problem), Lifting.of(problem), problem.A.dtype
    f = finite.problem
    n, p, extra, rows = len(f.q_N), lifting.sizes.p, lifting.extra, lifting.mixed
    stack = lifting.stack
    m, moved, closing = extra + lifting.sizes.m, lifting.count("state"), lifting.count("terminal")
    L, cost, excess, indefinite = {}, {}, {}, jnp.array(False)
    for kind in KINDS:
        L[kind] = cost[kind] = excess[kind] = jnp.zeros((0, 0), dtype)
        if kind in lifting.soft:
            S, missing = _covariance(finite, kind)
            L[kind], cost[kind], flaws = _noise(lax.stop_gradient(S), missing)
            excess[kind], indefinite = S - lax.stop_gradient(S), indefinite | jnp.any(flaws)

    def costs(*kinds: str, columns: int = m) -> Array:
        """Return the block-diagonal cost of these kinds' controls. Unused controls get weight 1."""
        starts = np.cumsum([0, *map(lifting.count, kinds)]).tolist()
        blocks = (_placed(cost[k], (m, m), at, at) for k, at in zip(kinds, starts, strict=False))
        unused = (np.arange(m) >= starts[-1]) & (np.arange(m) < columns)
        return _added(jnp.asarray(np.diag(unused), dtype), *blocks)

    def mixed(
        own: Array, state: Array, terminal: Array, *shape: int, at: tuple = ((),) * 3
    ) -> Array:
        """Combine mixed, soft state and soft terminal rows; `at` has each block's first column."""
        blocks = zip((own, state, terminal), (0, p, 0), at, strict=True)
        *inner, last = (_placed(a, (rows, *shape), row, *columns) for a, row, columns in blocks)
        return stack(1 + len(shape), _added(*inner), last=last)

    unit, by_mixed = np.eye(m, dtype=dtype), lifting.count("dynamics")
    free = np.eye(n, dtype=dtype)
    if f.stage_sizes is not None:
        free = free * (np.arange(n) < f.stage_sizes.n[0])
    first_B = _placed(jnp.asarray(free) if f.x0 is None else L["initial"], (n, m), 0, 0)
    first_R = unit - np.pad(free, (0, m - n)) if f.x0 is None else costs("initial")
    D = _added(_placed(f.D, (p, m), 0, extra), _placed(L["mixed"], (p, m), 0, by_mixed))
    eye, state_column = np.eye(n), by_mixed + lifting.count("mixed")
    B = _added(_placed(f.B, (n, m), 0, extra), _placed(L["dynamics"], (n, m), 0, 0))
    R = _added(_placed(f.R, (m, m), extra, extra), costs(*STAGE_KINDS, columns=extra))
    softness = Softness(
        dynamics=stack(
            2, _placed(excess["dynamics"], (n, n), 0, 0), _placed(excess["initial"], (n, n), 0, 0)
        ),
        mixed=mixed(
            excess["mixed"], excess["state"], excess["terminal"], rows, at=((0,), (p,), (0,))
        ),
    )
    lifted = Problem(
        A=stack(2, f.A, eye * (f.x0 is not None), eye), B=stack(2, B, first_B), c=stack(1, f.c),
        Q=stack(2, f.Q), M=stack(2, _placed(f.M, (n, m), 0, extra)),
        R=stack(2, R, first_R, costs("terminal")),
        q=stack(1, f.q), r=stack(1, _placed(f.r, (m,), extra)), Q_N=f.Q_N, q_N=f.q_N,
        C=mixed(f.C, f.E[..., :moved, :], f.E_N[:closing], n, at=((0,),) * 3),
        D=mixed(D, L["state"], L["terminal"], m, at=((0,), (state_column,), (0,))),
        d=mixed(f.d, f.e[..., :moved], f.e_N[:closing]),
        E=stack(2, f.E[..., moved:, :]), e=stack(1, f.e[..., moved:]),
        E_N=f.E_N[closing:], e_N=f.e_N[closing:],
        x0=jnp.zeros_like(f.q_N) if f.x0 is None else f.x0,
        horizon=lifting.front + f.horizon + lifting.back,
        softness=softness if lifting.soft else None, **_lift_bounds(problem, lifting),
        _stage_sizes=_lift_stage_sizes(f.stage_sizes, lifting),
    )  # fmt: skip
    return lifted, indefinite
