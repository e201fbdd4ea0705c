"""Run by test_sharding.py on 4 simulated devices. It reads the names of cases from its input.

With the arguments PORT and INDEX, it is one of two processes that have 2 devices each.
"""

import functools
import re
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
import scipy.optimize
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from problems import assert_close, make, problem

import clqr_jax as clqr
from clqr_jax._backend.products import mul
from clqr_jax.learning import QuadraticCost, fit

SPLIT = P("devices")


def mesh_of(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


def effort(p, method="auto"):
    return jnp.sum(clqr.solve(p, method, throw=False).u ** 2)


def value_and_slope(p, method="auto"):
    return jax.value_and_grad(lambda R: effort(p.replace(R=R), method))(p.R)


def check(f, value, slope):
    u, du = reference.solve_kkt(f)[1], reference.derivative(f, {"R": f["R"]})[1]
    assert_close([value, np.vdot(slope, f["R"])], [np.sum(u**2), 2 * np.vdot(u, du)], 1e-8)


def collectives(compiled):
    """Return the kind and result type of every operation that communicates."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    return re.findall(rf"= (\(.*?\)|\S+) ({kinds})(?:-start)?\(", compiled.as_text())


def closed_loops_under_shard_map():
    """With one stage, the law is u = clip(-weight x / (1 + weight))."""

    def last_state(weight, x0):
        p = clqr.Problem(A=1, B=1, R=1, Q_N=weight, x0=0, horizon=1, u_bounds=(-1, 1))
        return clqr.mpc.simulate(clqr.mpc.Controller(p, rescue=False), None, x0, 2).x[-1, 0]

    def by_hand(weight, x):
        for _ in range(2):
            x += jnp.clip(-weight * x / (1 + weight), -1, 1)
        return x

    def total(one, weight, starts):
        return jax.lax.psum(jnp.sum(jax.vmap(one, (None, 0))(weight, starts)), "devices")

    def run(one):
        own = functools.partial(total, one)
        split = jax.shard_map(own, mesh=mesh_of(), in_specs=(P(), SPLIT), out_specs=P())
        return jax.jit(jax.value_and_grad(split))(2.0, np.linspace(0.2, 4, 8))

    assert_close(run(last_state), run(by_hand))


def steering(gain, x0):
    """Minimise u² + 3 (x0 + sinh(gain u))². Both are closed over."""
    return clqr.NonlinearProblem(
        dynamics=lambda x, u, i, args: x + jnp.sinh(gain * u),
        cost=lambda x, u, i, args: args * u @ u,
        terminal_cost=lambda x, args: 3 * x @ x,
        x0=x0[None], horizon=1, control_size=1, u_bounds=(-0.9, 9), args=1.0,
    )  # fmt: skip


def steered(gain, x0):
    return clqr.solve(steering(gain, x0), throw=False, rescue=False).u[0, 0] ** 2


def best_control(gain, x0):
    def slope(u):
        return u + 3 * (x0 + np.sinh(gain * u)) * gain * np.cosh(gain * u)

    return scipy.optimize.brentq(slope, -3, 0, xtol=1e-15)


def check_steered(total, mesh, control=best_control):
    starts = np.linspace(0.2, 2, 8)

    def exact(gain):
        return sum(max(control(gain, x0), -0.9) ** 2 for x0 in starts)

    with jax.set_mesh(mesh):
        found = jax.jit(jax.value_and_grad(total))(0.8, jax.device_put(starts, SPLIT))
    assert_close(list(found), [exact(0.8), (exact(0.8 + 1e-5) - exact(0.8 - 1e-5)) / 2e-5], 1e-8)


def nonlinear_under_jit():
    def total(gain, starts):
        return jnp.sum(jax.vmap(steered, (None, 0))(gain, starts))

    for kind in AxisType.Auto, AxisType.Explicit:
        check_steered(total, mesh_of(kind))


def nonlinear_under_shard_map():
    @jax.shard_map(in_specs=(P(), SPLIT), out_specs=P())
    def total(gain, starts):
        return jax.lax.psum(jnp.sum(jax.vmap(steered, (None, 0))(gain, starts)), "devices")

    check_steered(total, mesh_of(AxisType.Explicit))


def sqp_on_a_mesh():
    """One iteration from u = 0 solves the problem without the sinh. So do more, if it has none."""

    def total(gain, starts, iterations=1):
        def one(x0):
            problem = steering(gain, x0)
            if iterations > 1:
                problem = problem.replace(dynamics=lambda x, u, i, args: x + gain * u)
            return clqr.sqp(problem, iterations).u[0, 0] ** 2

        return jnp.sum(jax.vmap(one)(starts))

    @jax.shard_map(in_specs=(P(), SPLIT), out_specs=P())
    def by_device(gain, starts):
        return jax.lax.psum(total(gain, starts, 3), "devices")

    for function in total, by_device:
        check_steered(
            function, mesh_of(AxisType.Explicit), lambda g, x0: -3 * g * x0 / (1 + 3 * g**2)
        )


def sqp_with_a_bad_member():
    """The gain is closed over, so all devices share it."""

    @jax.shard_map(in_specs=(P(), SPLIT), out_specs=P())
    def total(gain, starts):
        problem = steering(gain, starts[0]).replace(
            dynamics=lambda x, u, i, args: x + gain * (jnp.sin(x) + u)
        )
        return jax.lax.psum(clqr.sqp(problem, 1, throw=False).u[0, 0], "devices")

    def exact(gain):
        return -3 * gain * jnp.sum(good + gain * jnp.sin(good)) / (1 + 3 * gain**2)

    good = np.array([0.1, 0.2, 0.3])
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        found = jax.jit(jax.value_and_grad(total))(
            0.8, jax.device_put(np.append(good, np.nan), SPLIT)
        )
    assert_close(found, jax.value_and_grad(exact)(0.8))


def batch_on(mesh):
    members = [
        make(seed, mixed=1, terminal=1, horizon=3, sizes=(2, 2, 1, 0, 1)) for seed in range(8)
    ]
    members[5]["A"][0] = np.nan

    def place(*leaves):
        whole = np.stack(leaves)
        return jax.make_array_from_callback(
            whole.shape, NamedSharding(mesh, SPLIT), whole.__getitem__
        )

    return members, jax.tree.map(place, *map(problem, members))


def run_batch(mesh, function):
    """Check every member on this process, and return what the program communicates."""
    members, batch = batch_on(mesh)
    compiled = jax.jit(function).lower(batch).compile()
    values, slopes = compiled(batch)
    for value, slope in zip(values.addressable_shards, slopes.addressable_shards, strict=True):
        assert slope.data.shape[0] == 2
        for row, i in enumerate(range(8)[value.index[0]]):
            if i == 5:
                assert not np.any(slope.data[row])
            else:
                check(members[i], value.data[row], slope.data[row])
    return collectives(compiled)


def fit_on_a_mesh():
    """Training on a sharded batch takes the step that the dense gradient gives."""
    f = make(mixed=1, horizon=3, sizes=(2, 2, 1, 0, 0))
    starts = np.random.default_rng(0).standard_normal((4, 2))
    x, u, _ = map(np.array, zip(*(reference.solve(f | {"x0": x0}) for x0 in starts), strict=True))
    cost = QuadraticCost.identity(2, 2, diagonal=True)

    def dense_loss(shift):
        moved = QuadraticCost(cost.parameters + shift, 2, 2, diagonal=True, floor=cost.floor)
        g = f | {name: np.broadcast_to(getattr(moved, name), f[name].shape) for name in "QMR"}
        found = [reference.solve(g | {"x0": x0}) for x0 in starts]
        return sum(
            np.mean((np.array([s[i] for s in found]) - shown) ** 2)
            for i, shown in enumerate((x, u))
        )

    mesh = mesh_of(AxisType.Explicit)
    sharded = jax.device_put((x, u), NamedSharding(mesh, SPLIT))
    given = cost, problem(f), *sharded, optax.sgd(1.0)
    with jax.set_mesh(mesh):
        assert not fit(*given, steps=1, progress=False).failures.any()
    result = fit(*given, steps=1, progress=False)
    slope = [(dense_loss(1e-6 * e) - dense_loss(-1e-6 * e)) / 2e-6 for e in np.eye(4)]
    assert len(result.model.parameters.devices()) == 4
    assert_close(
        [result.losses[0], cost.parameters - result.model.parameters],
        [dense_loss(0), np.array(slope)],
        1e-6,
    )


def under_shard_map():
    mesh = mesh_of(AxisType.Explicit)
    local = jax.shard_map(jax.vmap(value_and_slope), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    assert run_batch(mesh, local) == []
    # The rules of explicit axes and of `shard_map` act while tracing; here with throw=True.
    solve_all, batch = jax.vmap(lambda p: clqr.solve(p).x), batch_on(mesh)[1]
    for function in solve_all, jax.shard_map(solve_all, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT):
        assert jax.jit(function).trace(batch).out_info.sharding.spec[0] == "devices"


def a_failure_raises():
    """On every device, or the others would wait for the one that raised."""
    for kind in AxisType.Auto, AxisType.Explicit:
        total = jax.jit(lambda batch: jnp.sum(jax.vmap(lean_solve)(batch).u))
        with pytest.raises(Exception, match="NOT_FINITE"):
            jax.block_until_ready(total(batch_on(mesh_of(kind))[1]))
    with pytest.raises(Exception, match="NOT_FINITE"):
        split = jax.jit(total, in_shardings=NamedSharding(mesh_of(), SPLIT))
        jax.block_until_ready(split(jax.device_get(batch_on(mesh_of())[1])))


def lean_solve(p, **options):
    return clqr.solve(p, rescue=False, **options)


def clipped_control(x0, **options):
    """The minimiser of u² + (x0 + u)² is -x0 / 2, and |u| is at most 1."""
    p = clqr.Problem(A=1, B=1, R=1, Q_N=1, x0=x0, horizon=1, u_bounds=(-1, 1))
    return lean_solve(p, **options).u[0, 0]


def one_of_two_axes():
    """A batch with bounds, under `shard_map` over one mesh axis and `jit` over the other."""
    mesh = jax.make_mesh((2, 2), ("outer", "inner"), axis_types=(AxisType.Auto,) * 2)
    starts = np.linspace(-3, 3, 8)
    both, outer = jax.vmap(jax.value_and_grad(clipped_control)), P("outer")
    local = jax.shard_map(both, mesh=mesh, in_specs=outer, out_specs=outer, axis_names={"outer"})
    run, split = jax.jit(local), NamedSharding(mesh, P(("outer", "inner")))
    expected = np.clip(-starts / 2, -1, 1), np.where(abs(starts) < 2, -0.5, 0)
    assert_close(run(jax.device_put(starts, split)), expected)
    with pytest.raises(Exception, match="NOT_FINITE"):
        jax.block_until_ready(run(jax.device_put(starts * np.nan, split)))


def each_device_alone():
    """Under `shard_map`, and on one device of several, a batch is a loop over its members."""
    mesh, starts = mesh_of(AxisType.Explicit), np.linspace(-3, 3, 8)
    control = functools.partial(clipped_control, throw=False)
    local = jax.jit(jax.shard_map(jax.vmap(control), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))
    split = jax.device_put(starts, NamedSharding(mesh, SPLIT))
    assert_close(local(split), np.clip(-starts / 2, -1, 1))
    whole = jax.jit(jax.vmap(control))
    for function, given, loops in (local, split, 2), (whole, starts, 8), (whole, split, None):
        lengths = set(map(int, re.findall(r"length=(\d+)", str(function.trace(given).jaxpr))))
        assert lengths & {2, 8} == ({loops} if loops else set()), lengths


def factors_on_a_mesh():
    """They have the structure of any others, and a batch of them stays sharded."""
    mesh = mesh_of()
    members, batch = batch_on(mesh)

    def reusing(p):
        def effort(R):
            own = p.replace(R=R)
            return jnp.sum(lean_solve(own, throw=False, factorization=clqr.factor(own)).u ** 2)

        return jax.value_and_grad(effort)(p.R)

    assert {kind for _, kind in run_batch(mesh, jax.vmap(reusing))} <= {"all-reduce"}
    plain = jax.eval_shape(clqr.factor, problem(members[0]))
    sharded = jax.jit(jax.vmap(clqr.factor)).eval_shape(batch)
    assert jax.tree.structure(sharded) == jax.tree.structure(plain)


def horizon():
    f, mesh = (
        make(state=1, terminal=1, horizon=64, sizes=(2, 2, 0, 1, 1)),
        mesh_of(AxisType.Explicit),
    )

    def place(leaf):
        return jax.device_put(leaf, NamedSharding(mesh, SPLIT if leaf.shape[0] == 64 else P()))

    solution = clqr.solve(jax.tree.map(place, problem(f)), "parallel")
    assert_close([solution.x, solution.u, solution.objective], list(reference.solve(f)))


def sums_across_devices():
    """A product adds along split states, even if tracing cannot see that they are."""
    split, values = NamedSharding(mesh_of(), SPLIT), np.arange(8.0)
    parts = jax.device_put(values, split)
    assert jax.jit(mul)(parts, parts) == values @ values
    assert jax.jit(mul, in_shardings=split)(values, values) == values @ values
    exported = jax.export.export(jax.jit(mul))(values, values)
    assert exported.nr_devices == 1 and exported.call(parts, parts) == values @ values


def two_processes(port, index):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # On JAX 0.12, a run hangs if one process loads the program from the cache and one compiles it.
    jax.config.update("jax_enable_compilation_cache", False)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    assert (jax.process_count(), jax.local_device_count()) == (2, 2)
    exchanged = run_batch(mesh_of(), jax.vmap(value_and_slope))
    assert {kind for _, kind in exchanged} == {"all-reduce"}, exchanged
    assert set(re.findall(r"\w+\[.*?\]", str([shape for shape, _ in exchanged]))) == {"pred[]"}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    for case in ["two_processes"] if sys.argv[1:] else map(str.strip, sys.stdin):
        try:
            globals()[case](*sys.argv[1:])
            print(case, "passed")
        except (Exception, pytest.fail.Exception):
            traceback.print_exc()
        print("end")
