"""A picture or an animation of one trial. Needs no display."""

import dataclasses
import io

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from cmax_jax._arrays import trees
from cmax_jax._experiments.domain import Domain, Settings
from cmax_jax._rollout.records import Trajectory, Trial

_MAX_FRAMES = 80


@dataclasses.dataclass(frozen=True)
class Scene:
    """A recorded trial, ready to draw."""

    domain: Domain
    trial: Trial
    trajectory: Trajectory
    settings: Settings

    def picture(self, title: str) -> bytes:
        """The whole trial as a PNG."""
        return png(self._figure(self._steps(), title), dpi=120)

    def animation(self) -> bytes:
        """The trial as a GIF. A long one skips moves between frames."""
        total = self._steps()
        frames = []
        for steps in np.unique(np.linspace(0, total, _MAX_FRAMES).round().astype(int)):
            figure = self._figure(steps, f"Move {steps} of {total}")
            frames.append(Image.open(io.BytesIO(png(figure, dpi=70))).convert("RGB"))
        # One palette for all frames lets the file store only what changes between them.
        palette = frames[-1].quantize(64, Image.Quantize.FASTOCTREE)
        first, *rest = (f.quantize(palette=palette, dither=Image.Dither.NONE) for f in frames)
        file, durations = io.BytesIO(), [160] * len(rest) + [1500]
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
        return file.getvalue()

    def _steps(self) -> int:
        return int((self.trajectory.actions >= 0).sum())

    def _figure(self, steps: int, title: str) -> Figure:
        so_far = dataclasses.replace(
            jax.tree.map(lambda leaf: leaf[:steps], self.trajectory),
            states=jax.tree.map(lambda leaf: leaf[: steps + 1], self.trajectory.states),
        )
        figure = Figure(figsize=(6, 6.4))
        (self.domain.draw or _draw_coordinates)(figure, self.trial, so_far, self.settings)
        figure.suptitle(title, parse_math=False)
        return figure


def png(figure: Figure, dpi: int = 120) -> bytes:
    """A figure as the same bytes every time."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
    return file.getvalue()


def _draw_coordinates(figure: Figure, trial: Trial, moves: Trajectory, settings: Settings) -> None:
    """For a domain with no picture of its own: each number of the state against time."""
    axes = figure.subplots()
    axes.plot(np.asarray(jax.vmap(trees.flatten)(moves.states)))
    wrong = np.flatnonzero(moves.wrong)
    axes.plot(wrong, np.zeros(len(wrong)), "rx", label="model proved wrong")
    axes.set(xlabel="move", ylabel="state")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
