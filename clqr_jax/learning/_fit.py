"""Imitation learning: fitting a cost so that its optimal trajectories match demonstrations."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from tqdm import tqdm

from .. import NonlinearProblem, Problem, Solution, solve, sqp
from ._cost import sizes_of

Method = Literal["auto", "sequential", "parallel"]
Planner = Callable[..., Solution]


class FitResult(NamedTuple):
    """The trained model, and for each step the loss before it and the number of failed solves."""

    model: Any
    losses: Float[np.ndarray, " steps"]
    failures: Int[np.ndarray, " steps"]


def imitation_loss(
    model: Any,
    problem: Problem | NonlinearProblem,
    x: Float[Array, "batch *stages n"],
    u: Float[Array, "batch *N m"],
    method: Method = "auto",
    smoothing: float = 0.0,
    iterations: int | None = None,
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Return the mean squared error of states plus that of controls, and the number of failures.

    Each demonstration is compared with the solution of `model.apply(problem)` from its own first
    state. A demonstration that is not finite, or whose solve fails, is left out and counted as a
    failure. For a nonlinear problem the demonstration is also the initial guess, so it is compared
    with a nearby local minimiser, or with the plan of `sqp` if `iterations` is given.

    Without the axis of stages, x and u are pairs of a state and an action. The error is then that
    of the first control of the plan from that state. A nonlinear problem gets its default guess.
    """
    _check_shapes(problem, x, u)
    return _loss(model, problem, x, u, _planner(method, smoothing, iterations), mesh=None)


def _planner(method: Method, smoothing: float, iterations: int | None) -> Planner:
    if iterations is None:
        return functools.partial(solve, method=method, throw=False, smoothing=smoothing)
    if smoothing:
        raise ValueError("smoothing is an option of solve, so it cannot be given with iterations.")
    return functools.partial(sqp, iterations=iterations, method=method, throw=False)


def _is_finite(batch: Float[Array, "batch ..."]) -> Bool[Array, " batch"]:
    return jnp.all(jnp.isfinite(batch), tuple(range(1, batch.ndim)))


def _loss(
    model: Any,
    problem: Problem | NonlinearProblem,
    x: Float[Array, "batch *stages n"],
    u: Float[Array, "batch *N m"],
    plan: Planner,
    mesh: Mesh | None,
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """`imitation_loss`. With a mesh, each device solves an equal share of the demonstrations."""
    # Another demonstration stands in for one that is not finite, so that the model sees no NaN.
    finite = _is_finite(x) & _is_finite(u)
    stand_ins = [jnp.nan_to_num(shown[jnp.argmax(finite)]) for shown in (x, u)]
    # Arrays that are differentiated must be arguments of `shard_map`, or JAX 0.10 mistypes them.
    arrays, rest = eqx.partition((model, problem), lambda leaf: isinstance(leaf, jax.core.Tracer))

    def one(arrays: Any, usable: Array, *shown: Array) -> tuple[Array, Array]:
        model, problem = eqx.combine(arrays, rest)
        states, controls = (jnp.where(usable, *pair) for pair in zip(shown, stand_ins, strict=True))
        if states.ndim == 1:
            solution = plan(model.apply(problem.replace(x0=states)))
            error = jnp.mean((solution.u[0] - controls) ** 2)
        else:
            own = model.apply(problem.replace(x0=states[0]))
            guess = (states, controls) if isinstance(own, NonlinearProblem) else None
            solution = plan(own, guess=guess)
            error = jnp.mean((solution.x - states) ** 2) + jnp.mean((solution.u - controls) ** 2)
        return jnp.where(usable & solution.usable, error, 0), usable & solution.usable

    each = jax.vmap(one, (None, 0, 0, 0))
    if mesh is not None:  # `check_vma` is off, as a model's own loops know nothing of the mesh.
        shares = PartitionSpec(mesh.axis_names)
        specs = PartitionSpec(), shares, shares, shares
        each = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=shares, check_vma=False)
    errors, ok = each(arrays, finite, x, u)
    return jnp.sum(errors) / jnp.maximum(jnp.sum(ok, dtype=errors.dtype), 1), jnp.sum(~ok)


def fit(
    model: Any,
    problem: Problem | NonlinearProblem,
    x: ArrayLike,
    u: ArrayLike,
    optimizer: optax.GradientTransformation,
    *,
    steps: int = 500,
    batch_size: int | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    method: Method = "auto",
    progress: bool = True,
    smoothing: float = 0.0,
    iterations: int | None = None,
) -> FitResult:
    """Minimise `imitation_loss` with an Optax optimiser. The step is compiled once.

    Args:
        model: A `QuadraticCost`, or any Equinox module whose `apply(problem)` returns a
            problem. It sees each demonstration's `x0`. Its floating-point arrays are trained.
        problem: The dynamics and constraints that all demonstrations share.
        x: The demonstrated states, (demonstrations, N+1, n); or single states, (pairs, n).
        u: The demonstrated controls, (demonstrations, N, m); or the action taken in each of those
            states, (pairs, m), which is compared with the first control of a plan.
        optimizer: Any Optax optimiser, `lbfgs`, `lookahead` and `contrib.sophia` included.
        steps: The number of updates.
        batch_size: The demonstrations in each update; all of them by default.
        seed: Fixes the order in which demonstrations are drawn.
        mesh: The devices that each batch is split over. By default, the mesh that `x` is on.
        method: Passed to `solve`.
        progress: Whether to draw a progress bar on standard error.
        smoothing: Passed to `solve`. With bounds, it lets saturated controls inform the gradient.
        iterations: If given, a nonlinear problem is planned by `sqp` with this many iterations,
            and not by `solve`. Models with kinks, such as ReLU networks, need this.

    A demonstration whose solve or gradient fails is left out, counted in the result and reported
    by a warning. A step in which all of them fail changes nothing and records NaN as its loss.
    """
    if mesh is None and isinstance(sharding := getattr(x, "sharding", None), NamedSharding):
        mesh = sharding.mesh  # type: ignore[assignment]
    states, controls = _read_demonstrations(problem, x, u)
    size = len(states) if batch_size is None else batch_size
    if steps < 0 or not 1 <= size <= len(states):
        raise ValueError(
            f"steps must be at least 0 and batch_size between 1 and {len(states)}, the number of "
            f"demonstrations; got {steps} and {size}."
        )
    plan = _planner(method, smoothing, iterations)
    mesh, split, everywhere = _shardings(mesh, size)
    parameters, fixed = eqx.partition(model, eqx.is_inexact_array)
    optimizer = optax.with_extra_args_support(optimizer)

    data, others = eqx.partition(problem, eqx.is_array)

    def update(trained: Any, data: Any, batch: tuple[Array, Array]) -> tuple[Any, Any]:
        problem = eqx.combine(data, others)

        def loss(candidate: Any, x: Array) -> tuple[Array, Array]:
            own = eqx.combine(candidate, fixed)
            return _loss(own, problem, x, batch[1], plan, mesh)

        # Optax passes extra arguments on to a line search's function, so it must accept `obj_fn`.
        def loss_for_line_search(candidate: Any, obj_fn: Any = None) -> Array:
            trial, trial_failures = loss(candidate, batch[0])  # Reject a step with more failures.
            return trial + jnp.where(trial_failures > failures, jnp.inf, 0)

        parameters, state = trained
        with_slopes = jax.value_and_grad(loss, (0, 1), has_aux=True)
        (value, failures), (gradient, on_x) = with_slopes(_part(parameters, "fast"), batch[0])
        # One failed gradient makes the sum NaN. The gradient in each x0 shows which solve failed.
        spoilt = ~_is_finite(on_x)
        extras = {"value": value, "grad": gradient, "value_fn": loss_for_line_search}
        extras["obj_fn"] = lambda candidate: loss(candidate, batch[0])[0]
        with jax.numpy_dtype_promotion("standard"):  # which Optax relies on
            updates, state = optimizer.update(gradient, state, parameters, **extras)
        sound = jnp.all(jnp.array([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(gradient)]))
        failures = jnp.where(sound, failures, size)
        moved = optax.apply_updates(parameters, updates), state
        kept = jax.tree.map(
            lambda new, old: jnp.where(failures < size, new, old).astype(old.dtype), moved, trained
        )
        return kept, (jnp.where(failures < size, value, jnp.nan), failures, spoilt)

    # Weakly typed scalars in a fresh optimiser state would make the second step compile again.
    start = _initial_state(optimizer, parameters)
    trained = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), start)
    trained, data = jax.device_put((trained, data), everywhere)
    step = jax.jit(update, out_shardings=everywhere)
    losses, failures = np.zeros(steps), np.zeros(steps, int)
    bar = tqdm(range(steps), disable=not progress)
    for index, chosen in zip(bar, _batches(len(states), size, seed), strict=False):
        batch = states[chosen], controls[chosen]
        for _ in range(2):
            with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
                moved, report = step(trained, data, jax.device_put(batch, split))
            losses[index], failures[index], spoilt = jax.device_get(report)
            if not spoilt.any():
                break
            batch[0][spoilt] = np.nan  # The second try leaves these out.
        trained = moved
        bar.set_postfix_str(f"loss {losses[index]:.2e}, {failures.sum()} failed", refresh=False)
    if failures.any():
        warnings.warn(
            f"{failures.sum()} of {steps * size} solves failed and were left out of the loss; "
            "see FitResult.failures.",
            stacklevel=2,
        )
    return FitResult(eqx.combine(_part(trained[0], "slow"), fixed), losses, failures)


def _initial_state(optimizer: optax.GradientTransformation, parameters: Any) -> tuple[Any, Any]:
    """Return the parameters, as a (fast, slow) pair for `optax.lookahead`, and the state."""
    state = optimizer.init(parameters)
    paired = any(map(_is_lookahead, jax.tree.leaves(state, _is_lookahead)))
    return optax.LookaheadParams.init_synced(parameters) if paired else parameters, state


def _is_lookahead(node: Any) -> bool:
    return isinstance(node, optax.LookaheadState)


def _part(parameters: Any, which: str) -> Any:
    is_pair = isinstance(parameters, optax.LookaheadParams)
    return getattr(parameters, which) if is_pair else parameters


def _check_shapes(problem: Problem | NonlinearProblem, x: Any, u: Any) -> None:
    N, (n, m) = problem.horizon, sizes_of(problem)
    if N == 0 or m == 0:
        raise ValueError("problem has no stages or no controls, so its cost has no effect.")
    for name, array, plan in ("x", x, (N + 1, n)), ("u", u, (N, m)):
        if np.shape(array) != (*np.shape(x)[:1], *(plan[1:] if np.ndim(x) == 2 else plan)):
            raise ValueError(
                f"{name} has shape {np.shape(array)}, expected {plan} for each demonstration, or "
                f"{plan[1:]} for each pair of a state and an action, along a leading axis that x "
                "and u share."
            )


def _read_demonstrations(
    problem: Problem | NonlinearProblem, x: ArrayLike, u: ArrayLike
) -> list[np.ndarray]:
    arrays = {"x": np.asarray(x), "u": np.asarray(u)}
    for name, array in arrays.items():
        if np.iscomplexobj(array):
            raise TypeError(f"{name} is complex; only real data are supported.")
    _check_shapes(problem, *arrays.values())
    dtype = problem.dtype if isinstance(problem, NonlinearProblem) else problem.A.dtype
    return [array.astype(dtype) for array in arrays.values()]


def _shardings(
    mesh: Mesh | None, size: int
) -> tuple[Mesh, NamedSharding, NamedSharding] | tuple[None, None, None]:
    """Return the mesh flattened to one axis, and the shardings of a batch and of all else."""
    if mesh is None:
        return None, None, None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    if size % mesh.size:
        raise ValueError(
            f"A batch has {size} demonstrations, which {mesh.size} devices cannot share equally. "
            f"Pass a batch_size that is a multiple of {mesh.size}."
        )
    flat = Mesh(mesh.devices.ravel(), "batch")
    return flat, NamedSharding(flat, PartitionSpec("batch")), NamedSharding(flat, PartitionSpec())


def _batches(count: int, size: int, seed: int) -> Iterator[np.ndarray]:
    generator = np.random.default_rng(seed)
    while True:
        yield from generator.permutation(count)[: count - count % size].reshape(-1, size)
