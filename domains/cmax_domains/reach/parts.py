"""The rigid parts of an arm and of what stands round it, each with its geoms."""

import dataclasses
import itertools
from typing import NamedTuple

import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.meshes import hull
from cmax_domains.reach.arm import Arm

_STICK = 0.06
"""The radius of a link that has no shape, as a share of the arm's reach."""
_BOXY = 0.75


class Part(NamedTuple):
    """Geoms that never move against each other."""

    name: str
    frame: int
    bodies: frozenset[int]
    geoms: list[int]
    is_block: bool  # it stands still, and a `Blocks` row fits it


def with_sticks(arm: Arm) -> tuple[Arm, str | None]:
    """The arm with a capsule along each link whose shape is not known, and a warning if any is."""
    chain, model = arm.chain, arm.chain.model
    unread, radius = chain.described.unread, _STICK * arm.reach
    bare = not arm.linkage.frame_of[model.geom_bodyid].any()
    bodies = {model.body(name).id for name in unread} - {0}
    bodies |= {body for body in chain.bodies if bare and arm.linkage.frame_of[body]}
    if not (bodies or unread):
        return arm, None
    spec = chain.described.spec.copy()
    for body in sorted(bodies):
        ends = [*model.body_pos[1:][model.body_parentid[1:] == body], np.zeros(3)]
        ends += [chain.tip] * (body == chain.bodies[-1])
        owner = spec.body(model.body(body).name)
        for end in [end for end in ends if np.linalg.norm(end) > 1e-6] or ends[:1]:
            shape = {"type": mujoco.mjtGeom.mjGEOM_CAPSULE, "fromto": [0, 0, 0, *end]}
            owner.add_geom(size=[radius, 0, 0], **(shape if end.any() else {}))
    cause = "the file gives the arm no shape"
    if unread:
        cause = f"the meshes of {', '.join(unread)} could not be read (such as "
        cause += f"{next(iter(unread.values())):.120}; see --packages)"
    warning = (
        f"{cause}, so each such link is taken for a capsule of radius {radius:.2g} m between its "
        "joints. The real shape may collide where this one does not."
    )
    return dataclasses.replace(arm, chain=dataclasses.replace(chain, model=spec.compile())), warning


def parts_of(arm: Arm) -> list[Part]:
    """The moving ones first."""
    model, frames = arm.chain.model, arm.linkage.frame_of
    groups: dict[tuple[int, int], list[int]] = {}
    for geom, body in enumerate(model.geom_bodyid):
        alone = not frames[body] and (body == 0 or _fits_a_block(arm, geom))
        owner = model.body_weldid[body] if frames[body] else body
        groups.setdefault((owner, geom if alone else -1), []).append(geom)
    parts = []
    for (owner, geom), geoms in groups.items():
        bodies = np.flatnonzero(model.body_weldid == owner) if frames[owner] else [owner]
        name = model.body(owner).name if owner else model.geom(geom).name or f"geom {geom}"
        is_block = geom >= 0 and _fits_a_block(arm, geom)
        parts.append(Part(name, int(frames[owner]), frozenset(map(int, bodies)), geoms, is_block))
    return sorted(parts, key=lambda part: part.frame == 0)


def may_touch(arm: Arm, a: Part, b: Part) -> bool:
    """As in MuJoCo, a link does not collide with its parent, nor with what the file excludes."""
    model = arm.chain.model
    for child, parent in ((a, b), (b, a)):
        if child.frame and model.body_parentid[min(child.bodies)] in parent.bodies - {0}:
            return False
    excluded = {(int(code) >> 16, int(code) & 0xFFFF) for code in model.exclude_signature}
    owners = ({*model.geom_bodyid[part.geoms].tolist()} for part in (a, b))
    pairs = {(min(pair), max(pair)) for pair in itertools.product(*owners)}
    return a.frame != b.frame and not pairs <= excluded


def _fits_a_block(arm: Arm, geom: int) -> bool:
    model = arm.chain.model
    if model.geom_type[geom] not in (solids.MESH, solids.ELLIPSOID):
        return True
    volume = hull(solids.polytope(model, arm.chain.at_rest(), geom)).volume
    return bool(volume >= _BOXY * np.prod(2 * model.geom_aabb[geom, 3:]))
