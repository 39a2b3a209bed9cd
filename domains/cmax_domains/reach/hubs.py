"""Hubs: places where two shapes of a robot overlap by design, which is no collision.

They are found from sampled poses, as MoveIt's setup assistant finds them, but for each pair of
shapes instead of each pair of links. Even of such a shape, only the hub is excused: whatever
extends well beyond it is still checked against the other.
"""

import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.chain import ancestry
from cmax_domains._robots.description import SLIDE
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.covers import halves
from cmax_domains.reach.gauge import Gauge, Pair

ALWAYS = "they touch in every pose"
JOINED = "they meet at their joint"
NESTED = "one slides inside the other"
MOSTLY = "they touch at rest and in most poses"

_TOUCHING, _TOUCHING_METRES = 0.002, 0.01
"""As a share of the reach, and at most: shapes that are no further apart than this touch."""
_ELBOW = 2.0
"""In widths of the outer shape: adjacent links that always stay this near meet at their joint."""
_GRAZING, _GRAZING_METRES = 0.25, 0.01
"""Shapes that never part or overlap by so many widths, nor by so much, are a joint's housing."""
_HUB_LENGTH = 1.5
"""In widths of a link: how far a hub extends, so that an elbow can fold to about 30 degrees."""
_MOST = 0.6
"""Of the poses. It is above a half, which is what a floor rules out for a link lying on it."""
_POSES, _POINTS = 200, 400


def excuses(arm: Arm, gauge: Gauge, pairs: list[Pair]) -> dict[Pair, str]:
    """Those pairs that have a hub, and how one can tell."""
    poses, found = np.vstack([arm.chain.reference, arm.poses.T[:_POSES]]), {}
    near = min(_TOUCHING * arm.reach, _TOUCHING_METRES)
    for pair, gaps in zip(pairs, gauge.gaps(pairs, poses, arm.reach), strict=True):
        geoms = _outwards(arm, *gauge.wholes[[*pair]])
        touching, between = gaps < near, _joints_between(arm, *geoms)
        slides = (arm.chain.model.jnt_type[between] == SLIDE).all()
        if touching.all():
            found[pair] = ALWAYS
        elif not (touching.any() and between):
            continue
        elif {*pair} == {*geoms} and _are_joined(arm, gauge, geoms, len(between), gaps):
            found[pair] = JOINED
        elif slides and gaps[0] < 0 and _is_nested(arm, geoms, between):
            found[pair] = NESTED
        elif len(between) <= 2 and _overlap_mostly(gauge, geoms, gaps):
            found[pair] = MOSTLY
    return found


def beyond_hub(arm: Arm, gauge: Gauge, pair: Pair) -> list[tuple[int, np.ndarray]]:
    """The ends of the outer shape that are far from the hub: its place in the pair, and vertices.

    There are none if only slides lie between the two, since neither can swing into the other.
    """
    model, (inner, outer) = arm.chain.model, _outwards(arm, *pair)
    between = arm.linkage.between(*arm.linkage.frame_of[model.geom_bodyid[[*pair]]])
    if (model.jnt_type[sorted(arm.chain.moving)][[*between]] == SLIDE).all():
        return []
    vertices = gauge.polytope(outer)
    direction, width = _length_and_width(vertices)
    hub, ends = _hub_points(arm, inner, outer, vertices) @ direction, []
    for sign in (1, -1):
        cut = (sign * hub).max() + _HUB_LENGTH * width
        if (sign * vertices @ direction).max() > cut + _TOUCHING * arm.reach:
            ends.append((pair.index(outer), halves([vertices], sign * direction, cut)[1][0]))
    return ends


def _hub_points(arm: Arm, inner: int, outer: int, vertices: np.ndarray) -> np.ndarray:
    """Points of the outer shape that never leave the inner, or else the one that strays least."""
    ends = vertices[np.random.default_rng(0).integers(len(vertices), size=(2, _POINTS))]
    points = ends[0] + np.linspace(0, 1, _POINTS)[:, None] * (ends[1] - ends[0])
    data, faces = arm.chain.at_rest(), solids.faces(arm.chain.model, inner, roughly=True)
    local = (points - data.geom_xpos[outer]) @ data.geom_xmat[outer].reshape(3, 3)
    furthest = np.full(_POINTS, -np.inf)
    for pose in arm.poses.T[: _POSES // 8]:
        arm.chain.place(data, pose)
        placed = data.geom_xpos[outer] + local @ data.geom_xmat[outer].reshape(3, 3).T
        furthest = np.maximum(furthest, solids.heights(data, inner, faces, placed))
    return points[furthest <= max(0, furthest.min())]


def _outwards(arm: Arm, a: int, b: int) -> Pair:
    """Two geoms, the one that fewer joints move first."""
    frames = arm.linkage.frame_of[arm.chain.model.geom_bodyid[[a, b]]]
    first, second = (len(arm.linkage.between(0, frame)) for frame in frames)
    return (a, b) if first <= second else (b, a)


def _joints_between(arm: Arm, inner: int, outer: int) -> list[int]:
    """The joints by which one geom's link carries the other's. Empty if it does not carry it."""
    model = arm.chain.model
    first, second = (ancestry(model, model.geom_bodyid[geom]) for geom in (inner, outer))
    aside, between = (
        np.flatnonzero(np.isin(model.jnt_bodyid, [*{*own} - {*other}])).tolist()
        for own, other in ((first, second), (second, first))
    )
    return between if first[:1] == second[:1] and not aside else []


def _are_joined(arm: Arm, gauge: Gauge, geoms: Pair, joints: int, gaps: np.ndarray) -> bool:
    """Two adjacent links are left to their joint's limits, as in MuJoCo and MoveIt.

    A base and its first link, or the two sides of a wrist, may only graze each other.
    """
    width = _length_and_width(gauge.polytope(geoms[1]))[1]
    if joints == 1 and arm.linkage.frame_of[arm.chain.model.geom_bodyid[geoms[0]]]:
        return bool(gaps.max() < _ELBOW * width)
    return joints <= 2 and bool(np.abs(gaps).max() < min(_GRAZING * width, _GRAZING_METRES))


def _overlap_mostly(gauge: Gauge, geoms: Pair, gaps: np.ndarray) -> bool:
    """At rest and in most poses, but never so deeply that the outer shape is buried."""
    width = _length_and_width(gauge.polytope(geoms[1]))[1]
    return bool(gaps[0] < 0 and (gaps < 0).mean() > _MOST and gaps.min() > -width)


def _is_nested(arm: Arm, pair: Pair, slides: list[int]) -> bool:
    """Whether the shortest way out of the overlap at rest is across the slides, not along them."""
    model, data, ends = arm.chain.model, arm.chain.at_rest(), np.zeros(6)
    mujoco.mj_geomDistance(model, data, *pair, 0, ends)
    way_out = ends[3:] - ends[:3]
    return bool((np.abs(data.xaxis[slides] @ way_out) < 0.5 * np.linalg.norm(way_out)).all())


def _length_and_width(vertices: np.ndarray) -> tuple[np.ndarray, float]:
    """The direction in which a shape is longest, and its greatest width across that."""
    directions = np.linalg.eigh(np.cov(vertices.T))[1]
    extents = np.ptp(vertices @ directions, axis=0)
    return directions[:, extents.argmax()], float(np.sort(extents)[1])
