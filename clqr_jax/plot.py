"""Plots of solutions and closed loops. Each is drawn on the given or new axes, and returns them."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from . import (
    Bounds,
    FeasibleDomains,
    NonlinearProblem,
    Problem,
    Solution,
    Status,
    Uncertainty,
    feasible_domains,
    kkt_residual,
)
from .mpc import Run

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'clqr_jax.plot needs Matplotlib: install the "plot" extra, or run pip install matplotlib.'
    ) from error

__all__ = ["closed_loop", "controls", "feasible_dimension", "residuals", "states"]


def _axes(ax: Axes | None, label: str) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    ax.set(xlabel="stage", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _legend(ax: Axes) -> Axes:
    if count := len(ax.get_legend_handles_labels()[0]):
        columns = 1 + count // 11
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", ncols=columns)
    return ax


def _check_plottable(solution: Solution | Uncertainty) -> None:
    if np.ndim(solution.status):
        raise ValueError("solution is a batch; take one member with jax.tree.map to plot it.")
    has_point = isinstance(solution, Solution) and np.any(np.append(solution.x, solution.u))
    if not solution.ok and not has_point:  # `keep_failed` and the iteration limit leave a point.
        status = Status(int(solution.status)).name
        raise ValueError(f"solution has status {status}, so it holds no trajectory to plot.")


def _shade(ax: Axes, stages: np.ndarray, step: float = 1, **style: object) -> None:
    edges = np.flatnonzero(np.diff(stages, prepend=False, append=False)).reshape(-1, 2)
    for index, (start, stop) in enumerate((edges - 0.5) * step):
        options = {**style, "label": None} if index else style
        ax.axvspan(start, stop, linewidth=0, zorder=0, **options)  # type: ignore[arg-type]


def _constrained(problem: Problem | NonlinearProblem, solution: Solution) -> np.ndarray:
    """Return which of the N+1 stages have an exact equality, or a general bound that is active."""
    if isinstance(problem, NonlinearProblem):
        problem = problem.linearize(solution.x, solution.u)
    soft = {} if problem.softness is None else problem.softness.given
    kinds = {"mixed": (problem.C, problem.D), "state": (problem.E,)}
    fields = [f for kind, own in kinds.items() if kind not in soft for f in own]
    rows = np.zeros(problem.horizon) + sum(
        np.broadcast_to(np.any(np.asarray(f), (-2, -1)), problem.horizon) for f in fields
    )
    flags = np.append(
        np.asarray(rows) > 0, "terminal" not in soft and np.any(np.asarray(problem.E_N))
    )
    y = solution.multipliers
    if y.g_bounds is not None:
        flags[:-1] |= np.any(np.asarray(y.g_bounds), 1)
    flags[-1] |= y.g_N_bounds is not None and np.any(np.asarray(y.g_N_bounds))
    return flags


def _draw_limit(ax: Axes, line: Line2D, limit: np.ndarray) -> None:
    """Draw a limit of a line as dashes. Its last value holds to the line's end."""
    times, values = map(np.asarray, line.get_data())
    limit = np.pad(limit, (0, len(values) - len(limit)), "edge")
    # A bound far beyond the trajectory would flatten the picture.
    limit[np.abs(limit) > 10 * np.abs(values[np.isfinite(values)]).max(initial=0)] = np.nan
    if not np.isnan(limit).all():
        style = {"color": line.get_color(), "drawstyle": line.get_drawstyle()}
        ax.plot(times, limit, "--", linewidth=0.8, **style)  # type: ignore[arg-type]


def _draw_bounds(ax: Axes, line: Line2D, bounds: Bounds, forces: np.ndarray, j: int) -> None:
    """Draw the bounds of component j as dashes, and circle the stages where one is active."""
    values, colour = np.asarray(line.get_ydata()), line.get_color()
    for side in bounds.lower, bounds.upper:
        _draw_limit(ax, line, np.broadcast_to(side, forces.shape)[:, j])
    if len(active := np.flatnonzero(forces[:, j])):
        label = None if "at a bound" in ax.get_legend_handles_labels()[1] else "at a bound"
        ax.plot(active, values[active], "o", color=colour, markersize=4, mfc="white", label=label)


def _components(
    ax: Axes,
    values: Array,
    constrained: np.ndarray,
    bounds: Bounds | None,
    forces: Array | None,
    letter: str,
    components: Sequence[int] | None,
    labels: Sequence[str] | None,
) -> Axes:
    chosen = range(values.shape[1]) if components is None else components
    names = [f"${letter}_{{{j}}}$" for j in chosen] if labels is None else labels
    if len(names) != len(chosen):
        raise ValueError(f"labels has {len(names)} entries, expected {len(chosen)}.")
    columns = np.asarray(values).T
    if letter == "u":  # A control is held until the next stage.
        columns = np.hstack([columns, columns[:, -1:]])
    style = "steps-post" if letter == "u" else "default"
    for j, name in zip(chosen, names, strict=True):
        (line,) = ax.plot(columns[j], label=name, drawstyle=style)
        if bounds is not None:
            _draw_bounds(ax, line, bounds, np.asarray(forces), j)
    _shade(ax, constrained, color="0.85", label="constrained")
    return _legend(ax)


def states(
    problem: Problem | NonlinearProblem,
    solution: Solution | Uncertainty,
    ax: Axes | None = None,
    *,
    components: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """Draw the states, or some of them, with their bounds. Constrained stages are shaded.

    An `Uncertainty` adds bands of two standard deviations.
    """
    _check_plottable(solution)
    mode = solution.solution if isinstance(solution, Uncertainty) else solution
    ax, bounds = _axes(ax, "state"), (problem.x_bounds, mode.multipliers.x_bounds)
    drawn = len(ax.lines)
    _components(ax, mode.x, _constrained(problem, mode), *bounds, "x", components, labels)
    if isinstance(solution, Uncertainty):
        widths = 2 * np.sqrt(np.diagonal(solution.x_covariance, axis1=1, axis2=2)).T
        chosen = widths if components is None else widths[list(components)]
        for line, width in zip(ax.lines[drawn:], chosen, strict=True):
            stages, mean = map(np.asarray, line.get_data())
            ax.fill_between(
                stages, mean - width, mean + width, color=line.get_color(), alpha=0.2, linewidth=0
            )
    return ax


def controls(
    problem: Problem | NonlinearProblem,
    solution: Solution,
    ax: Axes | None = None,
    *,
    components: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """Draw the controls, or some of them, with their bounds. Constrained stages are shaded."""
    _check_plottable(solution)
    ax, bounds = _axes(ax, "control"), (problem.u_bounds, solution.multipliers.u_bounds)
    return _components(
        ax, solution.u, _constrained(problem, solution), *bounds, "u", components, labels
    )


def feasible_dimension(problem: Problem | FeasibleDomains, ax: Axes | None = None) -> Axes:
    """Draw the dimension of each stage's feasible domain, with the empty ones shaded."""
    domains = problem if isinstance(problem, FeasibleDomains) else feasible_domains(problem)
    dimension, n = np.asarray(domains.dimension), domains.h.shape[-1]
    if dimension.ndim != 1:
        raise ValueError("These are the domains of a batch; take one member to plot it.")
    ax = _axes(ax, "feasible dimension")
    ax.plot(np.where(dimension < 0, np.nan, dimension), marker=".", drawstyle="steps-mid")
    _shade(ax, dimension < 0, color="tab:red", alpha=0.2, label="empty")
    ax.set_ylim(-0.5, n + 0.5)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return _legend(ax)


def residuals(
    problem: Problem | NonlinearProblem, solution: Solution, ax: Axes | None = None
) -> Axes:
    """Draw the largest KKT residual of each kind at each stage. Exact zeros are left out."""
    _check_plottable(solution)
    r = kkt_residual(problem, solution.x, solution.u, solution.multipliers)
    ax = _axes(ax, "KKT residual")
    for name, values in r._asdict().items():
        if values is None:
            continue
        largest = np.abs(np.atleast_2d(values)).max(axis=1, initial=0)
        stages = np.arange(len(largest)) + (
            problem.horizon if name in ("terminal", "g_N_bounds") else 0
        )
        if largest.any():
            shown = largest > 0
            ax.semilogy(stages[shown], largest[shown], ".", label=name.replace("y_", "y in "))
    return _legend(ax)


def _signals(
    ax: Axes, step: float, values: Array, letter: str, labels: Sequence[str] | None, **style: str
) -> list[Line2D]:
    columns = np.asarray(values).T
    names = [f"${letter}_{{{j}}}$" for j in range(len(columns))] if labels is None else labels
    if len(names) != len(columns):
        raise ValueError(f"The labels for {letter} are {len(names)}, expected {len(columns)}.")
    times = step * np.arange(len(values))
    pairs = zip(columns, names, strict=True)
    return [ax.plot(times, column, label=name, **style)[0] for column, name in pairs]  # type: ignore[arg-type]


def closed_loop(
    run: Run,
    axes: Sequence[Axes] | None = None,
    *,
    labels: Sequence[str] | None = None,
    control_labels: Sequence[str] | None = None,
) -> Sequence[Axes]:
    """Draw the states of a closed loop above its controls, with their bounds, on two axes.

    Failed steps are shaded. A `Tracker`'s run shows its outputs and their reference instead of the
    states, against time if `dt` is known.
    """
    if not isinstance(run, Run):
        raise TypeError(f"run must come from clqr_jax.mpc.simulate, got {type(run).__name__}.")
    if np.ndim(run.status) != 1 or len(run.status) == 0:
        raise ValueError("run is empty, or a batch; take one member with jax.tree.map to plot it.")
    if axes is None:
        _, axes = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
    (top, bottom), step = axes, run.dt or 1  # type: ignore[misc]
    if run.y is None or run.reference is None:
        upper = _signals(top, step, run.x, "x", labels)
        bounds = jax.tree.map(lambda part: np.vstack([part[:1], part]), run.x_bounds)
    else:
        upper, bounds = _signals(top, step, run.y, "y", labels), run.y_bounds
        aims = np.vstack([run.reference[:1], run.reference[:-1]])
        for j, line in enumerate(upper):
            style = {"color": line.get_color(), "label": None if j else "reference"}
            top.plot(line.get_xdata(), aims[:, j], ":", drawstyle="steps-post", **style)  # type: ignore[arg-type]
    held = np.vstack([run.u, run.u[-1:]])
    lower = _signals(bottom, step, held, "u", control_labels, drawstyle="steps-post")  # type: ignore[arg-type]
    for ax, lines, own in (top, upper, bounds), (bottom, lower, run.u_bounds):
        for side in () if own is None else (own.lower, own.upper):
            for line, limit in zip(lines, np.asarray(side).T, strict=True):
                _draw_limit(ax, line, limit)
        _shade(ax, np.asarray(run.failed), step, color="tab:red", alpha=0.2, label="failed")
        _legend(ax)
    top.set(ylabel="state" if run.y is None else "output")
    bottom.set(xlabel="step" if run.dt is None else "time", ylabel="control")
    return top, bottom
