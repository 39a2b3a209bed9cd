"""A robot as one problem has it: its held joints, what it carries, and what it may touch."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import RigidTransform

from cmax_domains._robots.chain import Chain, ancestry
from cmax_domains._robots.linkage import Linkage
from cmax_domains.motion import shapes
from cmax_domains.motion.body import Body, Piece
from cmax_domains.motion.scenes import Scene, Thing
from cmax_domains.motion.shapes import Shape

MAX_PIECES = 64
"""The most convex shapes that move, those of attached objects included."""
_WORLD_FRAMES = "", "world", "map", "odom", "odom_combined"
_POSES, _ALWAYS, _TOUCHING = 20, 0.9, 2e-3
"""Without an SRDF, a pair is not checked if it is so near in such a share of so many poses."""


class Assembly(NamedTuple):
    """Shapes are where they are at rest."""

    pieces: list[Piece]
    fixed: list[Shape]  # of the links that do not move
    checked: np.ndarray  # bool[pieces, pieces + fixed]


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

    def frame_pose(
        self, name: str, pose: np.ndarray, scene: Scene, base: RigidTransform
    ) -> RigidTransform:
        """Where a link or a frame of the scene is, seen from the robot's own world."""
        model = self.chain.model
        if name in {model.body(n).name for n in range(1, model.nbody)}:
            self.chain.place(data := self.chain.at_rest(), pose)
            return shapes.pose_of(data.body(name).xpos, data.body(name).xmat)
        if name not in (*scene.frames, *_WORLD_FRAMES):
            raise ValueError(f"the frame {name!r} is neither a link nor a fixed frame of the scene")
        return base.inv() * scene.frames.get(name, RigidTransform.identity())

    def motions(self, pose: np.ndarray) -> dict[int, RigidTransform]:
        """How each link, by its number, has moved from rest."""
        rest, data = self.chain.at_rest(), self.chain.at_rest()
        self.chain.place(data, pose)
        turns = data.xmat.reshape(-1, 3, 3) @ rest.xmat.reshape(-1, 3, 3).swapaxes(1, 2)
        shifts = data.xpos - np.einsum("nij,nj->ni", turns, rest.xpos)
        return dict(enumerate(map(shapes.pose_of, shifts, turns)))

    def assembled(
        self, scene: Scene, carried: list[Thing], start: np.ndarray, base: RigidTransform
    ) -> Assembly:
        """With what it carries, and with the scene's padding and allowed pairs."""
        model, moved = self.chain.model, self.motions(start) if carried else {}
        parts = [
            Piece(shape._replace(ball=shape.ball + scene.padding.get(shape.name, 0)), frame, link)
            for shape, frame, link in self.links
        ]
        for thing in carried:
            if thing.carrier not in {model.body(n).name for n in range(model.nbody)}:
                raise ValueError(
                    f"{thing.name!r} is attached to {thing.carrier!r}, which is no link"
                )
            link = model.body(thing.carrier).id
            at_rest = moved[link].inv() * self.frame_pose(thing.frame, start, scene, base)
            parts += [
                Piece(s.moved(at_rest), int(self.linkage.frame_of[link]), link)
                for s in thing.shapes
            ]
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
            if (allowed := scene.allows(*names)) is not None:
                return not allowed
            if frozenset(names) in self.chain.described.excluded:
                return False
            return (
                self.has_srdf or max(a, b) >= len(self.links) or (a, b) not in self._ever_touching
            )

        order = moving + [n for n, part in enumerate(parts) if not part.frame]
        checked = np.array([[is_checked(a, b) for b in order] for a in moving])
        return Assembly(
            [parts[n] for n in moving], [parts[n].shape for n in order[len(moving) :]], checked
        )

    def body(self, assembly: Assembly) -> Body:
        """Its moving part as arrays."""
        chain, last = self.chain, self.chain.at_rest().body(self.chain.bodies[-1])
        tip = shapes.pose_of(last.xpos, last.xmat) * RigidTransform.from_translation(chain.tip)
        strokes = np.abs(chain.one_turn - chain.reference[:, None]).max(axis=1)
        return Body.of(
            self.linkage, strokes, tip, assembly.pieces, assembly.checked[:, : len(assembly.pieces)]
        )

    @functools.cached_property
    def _ever_touching(self) -> set[tuple[int, int]]:
        """What an SRDF would disable: pairs that nearly always touch, or that meet at a joint."""
        low, high = self.chain.one_turn.T
        poses = np.random.default_rng(0).uniform(low, high, (_POSES, len(low)))
        placed = [
            [p.shape.moved(moved[p.link]) for p in self.links] for moved in map(self.motions, poses)
        ]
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
