"""The look that the domains' pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cmax_domains._robots.meshes import hull

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATH, PLAN, WRONG, GOAL, OBSTACLE = "#1f5fa8", "#e69500", "#d1242f", "#1a7f37", "#6e7781"
BARRIER = "#fb8f44"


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
    rows = -(-len(axes.get_legend_handles_labels()[1]) // 3)
    axes.figure.subplots_adjust(left=0.12, right=0.96, top=0.93, bottom=0.11 + 0.03 * rows)
    axes.figure.legend(loc="lower center", ncols=3, frameon=False, fontsize=9)


def draw_cells(axes: "Axes", cells: np.ndarray, colour: str, label: str) -> None:
    """Shades the true cells of `cells[x, y]`."""
    from matplotlib.colors import ListedColormap

    shades = ListedColormap(["none", colour])
    axes.imshow(cells.T, origin="lower", cmap=shades, vmin=0, vmax=1, interpolation="nearest")
    axes.plot([], [], "s", color=colour, label=label)
    axes.set(xlabel="x", ylabel="y")
    axes.locator_params(integer=True)


def crop_cells(axes: "Axes", shape: tuple[int, ...], points: np.ndarray) -> None:
    """Shows the square of a grid in which `points[n, 2]` lie."""
    side = np.minimum(shape, 1.1 * np.ptp(points, axis=0).max() + 8)
    low = np.clip((points.min(axis=0) + points.max(axis=0) + 1 - side) / 2, 0, shape - side) - 0.5
    axes.set(xlim=(low[0], low[0] + side[0]), ylim=(low[1], low[1] + side[1]))


def draw_solids(axes: Any, solids: list[np.ndarray], colour: str, alpha: float, label: str) -> None:
    """Draws the hull of each `[n, 3]` on axes in three dimensions."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if solids:
        faces = np.vstack([found.points[found.simplices] for found in map(hull, solids)])
        axes.add_collection3d(
            Poly3DCollection(faces, facecolors=colour, alpha=alpha, linewidths=0), autolim=False
        )
        axes.plot([], [], "s", color=colour, alpha=max(alpha, 0.3), label=label)


def frame_space(axes: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shows `points[n, 3]` at one scale, and returns the corners of the view."""
    sides = np.ptp(points, axis=0)
    # A flat task still gets some depth, or its ticks would overlap.
    margin = np.maximum(0.1 * sides.max(), (0.6 * sides.max() - sides) / 2)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    x, y, z = zip(low, high, strict=True)
    axes.set(
        xlim=x, ylim=y, zlim=z, xlabel="x, m", ylabel="y, m", zlabel="z, m", box_aspect=high - low
    )
    axes.locator_params(nbins=4)
    return low, high
