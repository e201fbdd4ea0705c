"""Draw the pictures in `docs/images` from the examples on the pages that show them.

Run `python docs/pictures.py`, or name some pages, as in `python docs/pictures.py tutorial`.
"""

import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import clqr_jax as clqr

DOCS = Path(__file__).parent
CART = ["position", "velocity"]
STEP = 0.1  # the cart's time step in seconds

Pictures = Iterator[tuple[str, Figure]]


def run(page: str) -> SimpleNamespace:
    """Run a page's examples, and return their variables."""
    variables: dict[str, object] = {}
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, variables)
    return SimpleNamespace(**variables)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with this many axes, one above the other."""
    size = 7, 1.2 + 1.4 * count
    figure, axes = plt.subplots(count, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes[:, 0])


def legend(ax: Axes) -> None:
    """Put the legend beside the axes, as `clqr_jax.plot` does."""
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


def trajectory(
    problem: clqr.Problem | clqr.NonlinearProblem,
    solution: clqr.Solution,
    states: list[str],
    control: str,
) -> Figure:
    """Draw the states above the control."""
    figure, (top, bottom) = panels(2)
    clqr.plot.states(problem, solution, top, labels=states)
    clqr.plot.controls(problem, solution, bottom, labels=[control])
    return figure


def tutorial(page: SimpleNamespace) -> Pictures:
    page.figure.set_size_inches(7, 4)
    yield "tutorial_plan", page.figure

    time = STEP * np.arange(len(page.run.u))
    figure, (top, bottom) = panels(2)
    top.plot(time, page.run.x[:-1], label=CART)
    top.set(ylabel="state")
    bottom.step(time, page.run.u, where="post", label="force")
    bottom.step(time, page.pushes, where="post", color="tab:red", label="push")
    bottom.set(xlabel="time (s)", ylabel="force (N)")
    legend(top)
    legend(bottom)
    yield "tutorial_loop", figure

    figure, (ax,) = panels(1)
    ax.plot(time, page.expert_run.x[:-1, 0], color="0.8", linewidth=6, label="expert")
    ax.plot(time, page.run.x[:-1, 0], "--", color="tab:orange", label="initial cost")
    ax.plot(time, page.learned_run.x[:-1, 0], color="tab:blue", label="learned cost")
    ax.set(xlabel="time (s)", ylabel="position (m)")
    legend(ax)
    yield "tutorial_learned", figure


def linear(page: SimpleNamespace) -> Pictures:
    figure, (ax,) = panels(1)
    clqr.plot.states(page.detour, page.solution, ax, components=[0], labels=CART[:1])
    yield "waypoint", figure


def bounds(page: SimpleNamespace) -> Pictures:
    yield "bounds", trajectory(page.problem, page.solution, CART, "force")


def controllers(page: SimpleNamespace) -> Pictures:
    yield "four_tanks", plt.gcf()


def nonlinear(page: SimpleNamespace) -> Pictures:
    states = ["angle", "angular velocity"]
    yield "pendulum", trajectory(page.pendulum, page.solution, states, "torque")


def estimation(page: SimpleNamespace) -> Pictures:
    figure, (ax,) = panels(1)
    clqr.plot.states(page.smoother(page.y, 0.01), page.posterior, ax, labels=CART)
    ax.plot(page.y, "k.", markersize=4, label="measurements")
    legend(ax)
    yield "estimation", figure


def learning(page: SimpleNamespace) -> Pictures:
    figure, (ax,) = panels(1)
    ax.semilogy(page.result.losses)
    ax.set(xlabel="step of the optimiser", ylabel="imitation loss")
    yield "learning", figure


PAGES: dict[str, Callable[[SimpleNamespace], Pictures]] = {
    draw.__name__: draw
    for draw in (tutorial, linear, bounds, controllers, nonlinear, estimation, learning)
}


def save(pictures: Pictures) -> None:
    """Write each picture to its file."""
    for name, figure in pictures:
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=100)
        plt.close(figure)


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        save(PAGES[name](run(name)))
