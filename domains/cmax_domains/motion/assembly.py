"""A robot as one problem has it: its held joints, what it carries, and what it may touch."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.spatial.transform import RigidTransform

from cmax_domains._robots.chain import Chain, ancestry
from cmax_domains._robots.extent import check_extent
from cmax_domains._robots.linkage import Linkage
from cmax_domains.motion import shapes
from cmax_domains.motion.body import Body, Piece
from cmax_domains.motion.layout import Layout
from cmax_domains.motion.shapes import Shape
from cmax_domains.motion.workspace import workspace

MAX_PIECES = 64
"""The most convex shapes that move, those of attached objects included."""
PAST_A_LIMIT = 0.05
"""In radians or metres: how far a start may be past a joint's limit. It is MoveIt's default."""
_OVERSHOOT = np.array([-0.2, 0.2])
"""Likewise: no start, and no reading of a robot, is further past a limit than this."""
_MOST_PADDING = np.array([[-1.0], [1.0]])
"""In metres: a plane reaches so far beyond the workspace, since --padding may be as much."""
_POSES, _ALWAYS, _TOUCHING = 20, 0.9, 2e-3
"""Without an SRDF, a pair is not checked if it is so near in such a share of so many poses."""


class Assembly(NamedTuple):
    """Shapes are where they are at rest."""

    pieces: list[Piece]
    fixed: list[Shape]  # of the links that do not move
    checked: np.ndarray  # bool[pieces, pieces + fixed]
    workspace: np.ndarray  # [2, 3]: the corners of a box that the pieces never leave

    def within_extent(self, shape: Shape, source: Path) -> Shape:
        """A plane is cut to the workspace. Any other shape is refused if it reaches too far."""
        if not shape.endless:
            what = f"{source}: a part of {shape.name!r}"
            check_extent(what, np.abs(shape.vertices) + shape.ball)
        return shape.covering(self.workspace + _MOST_PADDING)


@dataclasses.dataclass(frozen=True, eq=False)
class Robot:
    """A chain with its shapes. Many problems share one."""

    chain: Chain
    has_srdf: bool

    @functools.cached_property
    def linkage(self) -> Linkage:
        """Its kinematics."""
        return Linkage.of(self.chain)

    @functools.cached_property
    def links(self) -> list[Piece]:
        """A piece for each collision shape, moving or not."""
        model, data, described = self.chain.model, self.chain.at_rest(), self.chain.described
        if described.unread:
            raise ValueError(
                f"{described.path}: the collision meshes of {', '.join(described.unread)} could "
                f"not be read, such as {min(described.unread.values()):.120}; see --packages"
            )
        return [
            Piece(
                shapes.of_geom(model.body(body).name, model, data, geom),
                int(self.linkage.frame_of[body]),
                body,
            )
            for geom, body in enumerate(model.geom_bodyid.tolist())
        ]

    @property
    def tip_name(self) -> str:
        """The link that has the tool."""
        return self.chain.model.body(self.chain.bodies[-1]).name

    def is_like(self, other: "Robot") -> bool:
        """Whether one compiled program serves both."""
        same_tip = self.linkage.tip_frame == other.linkage.tip_frame
        return same_tip and self.chain.names == other.chain.names

    @property
    def travel(self) -> np.ndarray:
        """`[joints, 2]`: where each planned joint may be found, or two turns each way."""
        limits = self.chain.hard_limits
        return np.where(np.isinf(limits), np.sign(limits) * 4 * np.pi, limits) + _OVERSHOOT

    def placed(self, pieces: list[Piece], pose: np.ndarray) -> list[Shape]:
        """The shapes of pieces, where they are in a pose."""
        rest, data = self._datas
        self.chain.place(data, pose)
        turns = data.xmat.reshape(-1, 3, 3) @ rest.xmat.reshape(-1, 3, 3).swapaxes(1, 2)
        return [
            shape._replace(
                vertices=(shape.vertices - rest.xpos[link]) @ turns[link].T + data.xpos[link],
                axes=turns[link] @ shape.axes,
            )
            for shape, _, link, _ in pieces
        ]

    def assembled(self, layout: Layout) -> Assembly:
        """With what it carries, and with the scene's padding and allowed pairs."""
        rest, carried = self._datas[0], layout.carried
        parts = [p._replace(padding=layout.padding.get(p.shape.name, 0.0)) for p in self.links]
        for thing in carried:
            link = rest.body(thing.carrier)
            at_rest = shapes.pose_of(link.xpos, link.xmat) * thing.frame
            frame, padding = int(self.linkage.frame_of[link.id]), layout.padding.get(link.name, 0.0)
            parts += [Piece(s.moved(at_rest), frame, link.id, padding) for s in thing.shapes]
        moving = [n for n, part in enumerate(parts) if part.frame]
        if not 1 <= len(moving) <= MAX_PIECES:
            raise ValueError(
                f"the arm has {len(moving)} moving collision shapes; it needs 1 to {MAX_PIECES}"
            )
        touches = {frozenset((t.name, link)) for t in carried for link in (t.carrier, *t.touches)}

        def is_checked(a: int, b: int) -> bool:
            names = parts[a].shape.name, parts[b].shape.name
            if parts[a].frame <= parts[b].frame or frozenset(names) in touches:
                return False
            links = [parts[n].shape.name for n in (a, b) if n < len(self.links)]
            if (allowed := layout.allows(*names, links)) is not None:
                return not allowed
            return (
                self.has_srdf or max(a, b) >= len(self.links) or (a, b) not in self._ever_touching
            )

        order = moving + [n for n, part in enumerate(parts) if not part.frame]
        checked = np.array([[is_checked(a, b) for b in order] for a in moving])
        pieces, path = [parts[n] for n in moving], self.chain.described.path
        corners = workspace(self.linkage, self.travel, pieces)
        check_extent(f"{path}: with its joints at their limits, a part of the arm", corners)
        assembly = Assembly(pieces, [], checked, corners)
        fixed = [assembly.within_extent(parts[n].shape, path) for n in order[len(moving) :]]
        return assembly._replace(fixed=fixed)

    def body(self, assembly: Assembly) -> Body:
        """Its moving part as arrays."""
        chain, last = self.chain, self.chain.at_rest().body(self.chain.bodies[-1])
        tip = shapes.pose_of(last.xpos, last.xmat) * RigidTransform.from_translation(chain.tip)
        strokes = np.abs(self.travel - chain.reference[:, None]).max(axis=1)
        return Body.of(
            self.linkage, strokes, tip, assembly.pieces, assembly.checked[:, : len(assembly.pieces)]
        )

    @functools.cached_property
    def _datas(self) -> tuple[mujoco.MjData, mujoco.MjData]:
        """One at rest, and one to work in."""
        return self.chain.at_rest(), self.chain.at_rest()

    @functools.cached_property
    def _ever_touching(self) -> set[tuple[int, int]]:
        """What an SRDF would disable: pairs that nearly always touch, or that meet at a joint."""
        low, high = self.chain.one_turn.T
        poses = np.random.default_rng(0).uniform(low, high, (_POSES, len(low)))
        corners = workspace(self.linkage, self.travel, [p for p in self.links if p.frame])
        placed = [[s.covering(corners) for s in self.placed(self.links, pose)] for pose in poses]
        model, found = self.chain.model, set()
        shaped = {piece.link for piece in self.links}.__contains__
        for a, outer in enumerate(self.links):
            for b, inner in enumerate(self.links):
                if outer.frame <= inner.frame:
                    continue
                jointed = self.linkage.parents[outer.frame - 1] == inner.frame
                jointed |= (
                    next(filter(shaped, ancestry(model, outer.link)[-2::-1]), 0) == inner.link
                )
                share = np.mean([shapes.gap(at[a], at[b], _TOUCHING) < _TOUCHING for at in placed])
                if share >= _ALWAYS or (
                    jointed and shapes.gap(outer.shape, inner.shape, _TOUCHING) < _TOUCHING
                ):
                    found.add((a, b))
        return found
