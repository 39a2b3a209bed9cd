"""The look that the domains' pictures share."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATH, PLAN, WRONG, GOAL, OBSTACLE = "#1f5fa8", "#e69500", "#d1242f", "#1a7f37", "#6e7781"


def draw_route(
    axes: "Axes", path: np.ndarray, plans: np.ndarray, wrong: np.ndarray, label: str = "path"
) -> None:
    """Draws `path[T + 1, D]`, the last of `plans[T, H, D]`, and where `wrong[T]` moves began."""
    axes.plot(*path.T, color=PATH, linewidth=1.2, label=label)
    axes.plot(*path[:1].T, "o", color=PATH, fillstyle="none", markersize=8, label="start")
    plan = np.concatenate([path[-2:-1], *plans[-1:]])
    axes.plot(*plan.T, ".--", color=PLAN, linewidth=1.5, label="latest plan")
    axes.plot(*path[:-1][wrong].T, "x", color=WRONG, markersize=4, label="model proved wrong")
    axes.plot(*path[-2:].T, color="black", linewidth=2.5)
    axes.plot(*path[-1:].T, "o", color="black", markersize=5)


def mark_goal(axes: "Axes", goal: np.ndarray) -> None:
    """Draws a star at `goal[D]`."""
    axes.plot(*goal[:, None], "*", color=GOAL, markersize=13, label="goal")


def add_legend(axes: "Axes") -> None:
    """Puts the legend under the plot, where it hides nothing."""
    axes.figure.subplots_adjust(left=0.12, right=0.96, top=0.93, bottom=0.19)
    axes.figure.legend(loc="lower center", ncols=3, frameon=False, fontsize=9)


def draw_cells(axes: "Axes", cells: np.ndarray, colour: str, label: str) -> None:
    """Shades the true cells of `cells[x, y]`."""
    from matplotlib.colors import ListedColormap

    shades = ListedColormap(["white", colour])
    axes.imshow(cells.T, origin="lower", cmap=shades, vmin=0, vmax=1, interpolation="nearest")
    axes.plot([], [], "s", color=colour, label=label)
    axes.set(xlabel="x", ylabel="y")
