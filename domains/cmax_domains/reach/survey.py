"""From an arm's geoms to a `Collider`: which shapes can meet, and how each pair is checked."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.extent import check_extent
from cmax_domains._robots.solids import Blocks
from cmax_domains.reach import hubs
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.gauge import Gauge, Pair
from cmax_domains.reach.neighbours import Neighbours
from cmax_domains.reach.parts import Part, parts_of, shape_pairs
from cmax_domains.reach.spheres import Spheres, rounding

_MOVING_SPHERES, _STILL_SPHERES, _OWN_SPHERES = 40, 12, 48
"""The most for all that moves, for all that does not, and for two parts that need their own."""
_FAR = 0.1
"""As a share of the reach: spheres that come this near in the sample are checked."""
_NEARLY = 0.025
"""So are the others, if a search from their closest pose brings them this near."""
_LOOKS = 200
_OFTEN = 0.02
"""Spheres that overlap in a smaller share of the poses are not worth a closer look."""
_WORTH_A_LARGE_TABLE, _WORTH_OWN_SPHERES = 0.15, 0.5
"""Of the poses in which two parts are truly apart: the share that their spheres rule out."""


class Survey(NamedTuple):
    """A collider, and what it takes to explain its verdicts."""

    collider: Collider
    gauge: Gauge
    checked: list[Pair]
    excused: dict[Pair, str]  # the pairs that have a hub, and how one can tell
    shares: dict[Pair, float]  # for the closest shapes of two parts: the poses that they rule out


@dataclasses.dataclass(eq=False)
class _Meeting:
    """Two parts that move against each other, and how they are kept apart."""

    pairs: list[Pair]  # their shapes, those that come closest first
    joints: np.ndarray  # the planned ones between them
    block: int | None  # the second part's row in the blocks, if it is one
    rows: np.ndarray = dataclasses.field(init=False)  # int[2, n]: spheres
    gaps: np.ndarray = dataclasses.field(init=False)  # [n]: the least in the sample
    closest: np.ndarray = dataclasses.field(init=False)  # int[n]: the pose that has it
    suspect: np.ndarray = dataclasses.field(init=False)  # bool[poses]: where those overlap
    table: Neighbours | None = None  # used in place of the spheres

    def use(self, rows: Iterable[tuple[int, int]], spheres: Spheres, blocks: Blocks) -> None:
        """Takes these pairs of spheres."""
        self.rows = np.array([*rows]).T
        gaps = spheres.gaps(self.rows, None if self.block is None else blocks)
        self.gaps, self.closest = gaps.min(axis=1), gaps.argmin(axis=1)
        self.suspect = gaps.min(axis=0) < 0

    @property
    def share(self) -> float:
        """Of all poses: how many it rules out."""
        return float((self.table.depths > 0 if self.table else self.suspect).mean())


def survey(arm: Arm) -> Survey:
    """Spheres keep most parts apart. Where they are too coarse, something finer takes over."""
    gauge, parts, spheres = Gauge.of(arm.chain), parts_of(arm), Spheres.none(arm)
    _check_extent(arm, gauge)
    fixed = [part.geoms[0] for part in parts if part.is_block]
    blocks = Blocks.of(arm.chain.model, arm.chain.at_rest(), fixed).seen_from(spheres.origin)
    blocks = blocks._replace(balls=blocks.balls + rounding(np.abs(blocks.centres).max(axis=1), 2))
    meetings = _meetings(arm, gauge, parts, spheres, blocks)
    moving = int((spheres.frames > 0).sum())
    close = [meeting for meeting in meetings if _is_close(arm, meeting)]
    gauge, excused = _excuse_hubs(arm, gauge, close)
    meetings = [meeting for meeting in meetings if meeting.pairs]
    for meeting in close:
        if meeting.pairs:
            _refine(arm, gauge, meeting, spheres, blocks)
    _drop_far_spheres(arm, [m for m in meetings if not m.table], spheres, blocks)
    meetings = [meeting for meeting in meetings if meeting.rows.size]

    def rows(with_block: bool) -> np.ndarray:
        some = [m.rows for m in meetings if not m.table and (m.block is not None) == with_block]
        return np.hstack([np.zeros((2, 0), int), *some])

    collider = Collider(
        origin=spheres.origin,
        linkage=spheres.linkage,
        centres=spheres.centres,
        radii=spheres.radii,
        frames=spheres.frames,
        moving=moving,
        pairs=rows(with_block=False),
        blocks=blocks,
        meetings=rows(with_block=True),
        neighbours=[meeting.table for meeting in meetings if meeting.table and meeting.share],
        pieces=spheres.pieces,
        turn=spheres.turn / spheres.pieces,
    )
    checked = [pair for meeting in meetings for pair in meeting.pairs]
    return Survey(collider, gauge, checked, excused, {m.pairs[0]: m.share for m in meetings})


def _check_extent(arm: Arm, gauge: Gauge) -> None:
    """A floor or a wall may stretch beyond the limit, as long as some of it is within."""
    model, data = arm.chain.model, arm.chain.at_rest()
    still = arm.linkage.frame_of[model.geom_bodyid] == 0
    for geom in np.flatnonzero(still & (model.geom_type != solids.PLANE)).tolist():
        middle, half = model.geom_aabb[geom].reshape(2, 3)
        axes = data.geom_xmat[geom].reshape(3, 3)
        nearest = np.abs(data.geom_xpos[geom] + axes @ middle) - np.abs(axes) @ half
        check_extent(f"a shape of {gauge.name(geom)!r}", nearest.clip(0))


def _drop_far_spheres(arm: Arm, meetings: list[_Meeting], spheres: Spheres, blocks: Blocks) -> None:
    """Keeps the pairs that can meet. The sample alone can miss a small thing in a large space."""
    if not meetings:
        return
    rows = np.hstack([m.rows for m in meetings])
    with_block = np.hstack([np.full(len(m.gaps), m.block is not None) for m in meetings])
    kept = np.hstack([m.gaps for m in meetings]) < _FAR * arm.reach
    if (far := ~kept).any():
        poses = arm.poses[:, np.hstack([m.closest for m in meetings])[far]]
        gaps = spheres.least_gaps(rows[:, far], with_block[far], blocks, poses)
        kept[far] = gaps < _NEARLY * arm.reach
    ends = np.cumsum([len(m.gaps) for m in meetings])
    for meeting, own in zip(meetings, np.split(kept, ends[:-1]), strict=True):
        meeting.rows = meeting.rows[:, own]


def _meetings(
    arm: Arm, gauge: Gauge, parts: list[Part], spheres: Spheres, blocks: Blocks
) -> list[_Meeting]:
    """Covers the parts, and finds every two that move against each other."""
    moving = [part for part in parts if part.frame]
    still = [part for part in parts if not (part.frame or part.is_block)]
    fixed = [part for part in parts if part.is_block]
    numbers = spheres.add(gauge, [part.geoms for part in moving], _MOVING_SPHERES)
    numbers += spheres.add(gauge, [part.geoms for part in still], _STILL_SPHERES)
    numbers += list(np.arange(len(fixed))[:, None])
    meetings = []
    listed = zip(moving + still + fixed, numbers, strict=True)
    for (a, own), (b, others) in itertools.combinations(listed, 2):
        if pairs := shape_pairs(arm, a, b):
            joints = np.unique(arm.linkage.sources[[*arm.linkage.between(a.frame, b.frame)]])
            meetings.append(_Meeting(pairs, joints, others[0] if b.is_block else None))
            meetings[-1].use(itertools.product(own, others), spheres, blocks)
    return meetings


def _is_close(arm: Arm, meeting: _Meeting) -> bool:
    """Whether to ask MuJoCo about the true shapes. It measures no distance to a height field."""
    kinds = arm.chain.model.geom_type[np.array(meeting.pairs)]
    return meeting.suspect.mean() >= _OFTEN and solids.HEIGHT_FIELD not in kinds


def _excuse_hubs(arm: Arm, gauge: Gauge, meetings: list[_Meeting]) -> tuple[Gauge, dict[Pair, str]]:
    """In each meeting, replaces a pair that has a hub by what lies beyond the hub."""
    excused, pieces, beyond = dict[Pair, str](), list[tuple[int, np.ndarray]](), []
    for meeting in meetings:
        excused |= (found := hubs.excuses(arm, gauge, meeting.pairs))
        meeting.pairs = [pair for pair in meeting.pairs if pair not in found]
        for pair in found:
            for side, vertices in hubs.beyond_hub(arm, gauge, pair):
                piece = len(gauge.geoms) + len(pieces)
                beyond.append((meeting, (pair[0], piece) if side else (piece, pair[1])))
                pieces.append((pair[side], vertices))
    gauge = Gauge.of(arm.chain, pieces)
    for meeting, pair in beyond:
        if not hubs.excuses(arm, gauge, [pair]):
            meeting.pairs.append(pair)
    return gauge, excused


def _refine(arm: Arm, gauge: Gauge, meeting: _Meeting, spheres: Spheres, blocks: Blocks) -> None:
    """Gives a meeting a table, or failing that spheres of its own, if that frees enough poses."""
    gaps = gauge.gaps(meeting.pairs, arm.poses.T[meeting.suspect][:_LOOKS], _FAR * arm.reach)
    meeting.pairs = [meeting.pairs[number] for number in gaps.mean(axis=1).argsort()]
    needless = meeting.share * (gaps.min(axis=0) > 0).mean()
    lost = needless / (needless + 1 - meeting.share) if meeting.share < 1 else 1
    if len(meeting.joints) < 3 or lost > _WORTH_A_LARGE_TABLE:
        meeting.table = Neighbours.of(arm, gauge, meeting.pairs, meeting.joints)
    if not meeting.table and lost > _WORTH_OWN_SPHERES:
        sides = 2 if meeting.block is None else 1
        shapes = sorted({shape for pair in meeting.pairs for shape in pair[:sides]})
        numbers = spheres.add(gauge, [[shape] for shape in shapes], _OWN_SPHERES, tight=0)
        own = dict(zip(shapes, numbers, strict=True))
        products = (
            itertools.product(own[a], own.get(b, [meeting.block])) for a, b in meeting.pairs
        )
        meeting.use(itertools.chain(*products), spheres, blocks)
