"""The rigid parts of an arm and of what stands round it, each with its geoms."""

import dataclasses
import itertools
from typing import NamedTuple

import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.meshes import hull
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.gauge import Pair

_STICK = 0.06
"""The radius of a link that has no shape, as a share of the arm's reach."""
_BOXY = 0.75


class Part(NamedTuple):
    """Geoms that never move against each other."""

    frame: int
    geoms: list[int]
    is_block: bool  # it stands still, and a `Blocks` row fits it


def with_sticks(arm: Arm) -> tuple[Arm, str | None]:
    """The arm with a capsule along each link whose shape is not known, and a warning if any is."""
    chain, model = arm.chain, arm.chain.model
    unread, radius = chain.described.unread, _STICK * arm.reach
    bare = not arm.linkage.frame_of[model.geom_bodyid].any()
    bodies = {model.body(name).id for name in unread} - {0}
    bodies |= {body for body in range(1, model.nbody) if bare and _is_bare_link(arm, body)}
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
    described = dataclasses.replace(chain.described, spec=spec)
    chain = dataclasses.replace(chain, described=described, model=spec.compile())
    return dataclasses.replace(arm, chain=chain), warning


def _is_bare_link(arm: Arm, body: int) -> bool:
    """Leaves out what is only a frame: the arm's mounting, and fixed ends off the chain."""
    model = arm.chain.model
    if body in arm.chain.bodies:
        return bool(model.body_weldid[body]) and not model.body_geomnum[body]
    is_link = model.body_jntnum[body] or body in model.body_parentid
    return bool(is_link and not model.body_geomnum[body])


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
        parts.append(Part(int(frames[owner]), geoms, geom >= 0 and _fits_a_block(arm, geom)))
    return sorted(parts, key=lambda part: part.frame == 0)


def shape_pairs(arm: Arm, a: Part, b: Part) -> list[Pair]:
    """A geom of each, in every way that can collide and that the file or its SRDF leaves in."""
    model, excluded = arm.chain.model, arm.chain.described.excluded
    return [
        pair
        for pair in itertools.product(a.geoms, b.geoms * (a.frame != b.frame))
        if frozenset(model.body(model.geom_bodyid[geom]).name for geom in pair) not in excluded
    ]


def _fits_a_block(arm: Arm, geom: int) -> bool:
    model = arm.chain.model
    if model.geom_type[geom] not in (solids.MESH, solids.ELLIPSOID):
        return True
    volume = hull(solids.polytope(model, arm.chain.at_rest(), geom)).volume
    return bool(volume >= _BOXY * np.prod(2 * model.geom_aabb[geom, 3:]))
