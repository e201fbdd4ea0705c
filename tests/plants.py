"""One nonlinear problem whose parts are switched by its data, and a dense solver for it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import clqr_jax as clqr

N, n, m = 8, 2, 2
INF = np.full(2, np.inf)


def dynamics(x, u, i, a):
    return x + 0.25 * jnp.array([x[1] + a["drift"] * u[1], u[0] - a["gravity"] * jnp.sin(x[0])])


def cost(x, u, i, a):
    of_torque = sum(c * u[0] ** (k + 1) for k, c in enumerate(a["powers"]))
    return a["weight"] * (x @ x) + of_torque + u[1] ** 2 - a["log"] * jnp.log(a["wall"] + u[1])


def equality(x, u, i, a):
    """The second row follows from the first."""
    curve = u[1] - 0.3 * jnp.sin(x[1])
    return a["on_curve"][i] * jnp.array([curve, curve * (1 + x[0] ** 2)])


def inequality(x, u, i, a):
    return a["has_disc"] * (a["radius"] ** 2 - jnp.sum((x - a["centre"]) ** 2, keepdims=True))


FUNCTIONS = {
    "dynamics": dynamics,
    "cost": cost,
    "equality": equality,
    "inequality": inequality,
    "terminal_cost": lambda x, a: a["weight"] * jnp.cosh(x[1]),
    "terminal_equality": lambda x, a: a["pinned"] * (jnp.sin(x[:1]) - a["end"]),
    "terminal_inequality": lambda x, a: x[1:] ** 2 - a["speed"],
}
DEFAULTS = {
    "x0": [1.5, 0], "drift": 0.5, "gravity": 2, "weight": 1, "powers": [0, 0.1, 0, 0], "log": 0,
    "wall": 1e3, "on_curve": np.zeros((N, 2)), "has_disc": 0, "radius": 0.4, "centre": [0.8, -1.5],
    "pinned": 0, "end": 0.2, "speed": 1e2, "u_lower": -INF, "u_upper": INF, "x_lower": -INF,
    "x_upper": INF,
}  # fmt: skip
EVERYTHING = {
    "on_curve": np.outer(np.arange(N) % 3 == 1, [1, 0]), "has_disc": 1, "pinned": 1, "speed": 0.01,
    "u_lower": [-1.2, -1], "u_upper": [1.6, 1], "x_lower": [-5, -1], "centre": [0.7, -1.2],
    "end": -0.5,
}  # fmt: skip


def data(dtype=float, **changes):
    return {name: np.array(value, dtype) for name, value in (DEFAULTS | changes).items()}


def problem(a, **changes):
    bounds = {f"{k}_bounds": (a[f"{k}_lower"], a[f"{k}_upper"]) for k in "ux"}
    fields = FUNCTIONS | bounds | {"x0": a["x0"], "horizon": N, "control_size": m, "args": a}
    return clqr.NonlinearProblem(**fields | changes)


@jax.jit
def _solve(a, guess, max_iter):
    return clqr.solve(problem(a), throw=False, guess=guess, max_iter=max_iter)


def solve(a, x=None, u=0.0, max_iter=500):
    """Solve by one compiled program."""
    x = np.broadcast_to(a["x0"] if x is None else x, (N + 1, n))
    return _solve(a, (np.array(x, float), np.array(np.broadcast_to(u, (N, m)), float)), max_iter)


def unpack(w):
    return w[: (N + 1) * n].reshape(N + 1, n), w[(N + 1) * n :].reshape(N, m)


def _dense(w, a):
    """Return the cost, the rows that must vanish, and those that must not be negative."""
    x, u = unpack(w)
    at = {k: jax.vmap(FUNCTIONS[k], (0, 0, 0, None))(x[:-1], u, jnp.arange(N), a) for k in STAGES}
    end = {k: FUNCTIONS[f"terminal_{k}"](x[-1], a) for k in STAGES[1:]}
    zero = [x[0] - a["x0"], at["dynamics"] - x[1:], at["equality"][:, 0], end["equality"]]
    room = [-at["inequality"], -end["inequality"], u - a["u_lower"][None], a["u_upper"][None] - u]
    room += [x[1:] - a["x_lower"][None], a["x_upper"][None] - x[1:]]
    flat = [jnp.concatenate([part.ravel() for part in parts]) for parts in (zero, room)]
    return jnp.sum(at["cost"]) + end["cost"], *flat


STAGES = "dynamics", "cost", "equality", "inequality"
_values, _slopes = jax.jit(_dense), jax.jit(jax.jacfwd(_dense))


def reference(a, near=None, free_start=False, of_room=None):
    """Return x, u and the objective, by SLSQP and then a root of the conditions on its active set.

    `of_room` gives the value and slope of a cost of the inequalities' rooms, which replaces them.
    """
    start = np.concatenate(
        [np.ravel(part) for part in near or (np.tile(a["x0"], N + 1), np.zeros(N * m))]
    )
    _, zero, room = map(np.array, _values(start + 0.1, a))
    is_row, is_bound = zero != 0, np.isfinite(room) & (room != 0)
    is_row[:n] = not free_start

    def at(w):
        (f, zero, room), (df, dzero, droom) = jax.device_get((_values(w, a), _slopes(w, a)))
        room, droom = room[is_bound], droom[is_bound]
        if of_room is not None:
            value, slope = of_room(room)
            f, df, room, droom = f + value.sum(), df + slope @ droom, room[:0], droom[:0]
        return f, df, zero[is_row], dzero[is_row], room, droom

    def part(index, w):
        return at(w)[index]

    f, df, h, dh, g, dg = (functools.partial(part, index) for index in range(6))
    constraints = [{"type": "eq", "fun": h, "jac": dh}, {"type": "ineq", "fun": g, "jac": dg}]
    options, unit = {"maxiter": 500, "ftol": 1e-14}, max(a["weight"], 1)
    w = scipy.optimize.minimize(
        lambda w: (f(w) / unit, df(w) / unit),
        start,
        jac=True,
        constraints=constraints,
        method="SLSQP",
        options=options,
    ).x
    active = g(w) < 1e-7

    def conditions(z):
        _, df, h, dh, g, dg = at(z[: len(w)])
        return np.concatenate([df + z[len(w) :] @ np.vstack([dh, dg[active]]), h, g[active]])

    y = np.linalg.lstsq(np.vstack([dh(w), dg(w)[active]]).T, -df(w), rcond=None)[0]
    z = scipy.optimize.root(conditions, np.append(w, y), tol=1e-15).x
    assert np.abs(conditions(z)).max() < 1e-11 * unit and np.all(g(z[: len(w)]) > -1e-11)
    return *unpack(z[: len(w)]), f(z[: len(w)])


def direction(a, seed=0):
    """Return a change of every datum that is no switch."""
    rng, switches = np.random.default_rng(seed), ("on_curve", "has_disc", "pinned")
    return {
        name: np.where(np.isfinite(value) & (name not in switches), rng.normal(size=value.shape), 0)
        for name, value in a.items()
    }


def along(a, change, step):
    return {name: a[name] + step * change[name] for name in a}


def slope(a, change, near, step=1e-5, **options):
    """Return the derivatives of x, u and the objective along a change, by central differences."""
    after, before = (reference(along(a, change, h), near, **options) for h in (step, -step))
    return [(p - q) / (2 * step) for p, q in zip(after, before, strict=True)]
