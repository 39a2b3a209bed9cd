"""From an arm's geoms to a `Collider`: covers its parts, and finds out which can meet."""

import dataclasses
import itertools
import math

import jax
import mujoco
import numpy as np

from cmax_domains._robots import solids
from cmax_domains._robots.solids import Blocks, polytope
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.collisions import Collider
from cmax_domains.reach.covers import cover
from cmax_domains.reach.neighbours import Neighbours, distances
from cmax_domains.reach.parts import Part, may_touch, parts_of

_MOST_SPHERES = 40, 12
"""For what moves and for what does not, beyond the one that each part has."""
_TIGHT, _FAR = 0.02, 0.1
"""As shares of the reach: a cover that needs no more spheres, and a gap that never closes."""
_LARGEST_TURN = 0.25
_LOOKS = 400
_FEW_JOINTS, _OFTEN = 3, 0.02


def survey(arm: Arm) -> tuple[Collider, list[str]]:
    """The collider, and what the user should know of it."""
    model, data, parts = arm.chain.model, arm.chain.at_rest(), parts_of(arm)
    blocks = [part for part in parts if part.is_block]
    covered = [part for part in parts if not part.is_block]
    moving = [part for part in covered if part.frame]
    covers = [
        cover(
            [[polytope(model, data, g) for g in p.geoms] for p in some],
            len(some) + most,
            _TIGHT * arm.reach,
        )
        for some, most in zip((moving, covered[len(moving) :]), _MOST_SPHERES, strict=True)
    ]
    centres, radii = (np.concatenate([each[k] for each in covers]) for k in (0, 1))
    owners = np.concatenate([covers[0][2], covers[1][2] + len(moving)])
    frames = np.array([part.frame for part in covered])[owners]
    turn = _largest_turn(arm)
    pieces = max(1, math.ceil(turn / _LARGEST_TURN))
    none = np.zeros((2, 0), int)
    solid = Blocks.of(model, data, [part.geoms[0] for part in blocks])
    collider = Collider(
        arm.linkage, centres, radii, frames, none, solid, none, [], pieces, turn / pieces
    )
    locate = jax.jit(collider.spheres)
    spheres = np.array(locate(arm.poses))
    radii = radii + _bow(arm, locate, spheres, pieces)

    pairs, meetings, tables, notes = [none], [none], [], []
    for (i, a), (j, b) in itertools.product(enumerate(moving), enumerate(covered + blocks)):
        if j <= i or not may_touch(arm, a, b):
            continue
        others = [j - len(covered)] if b.is_block else np.flatnonzero(owners == j)
        rows = np.array([*itertools.product(np.flatnonzero(owners == i), others)]).T
        if b.is_block:
            gaps = solid.gaps_to(others[0], spheres[rows[0]]) - radii[rows[0], None]
        else:
            offsets = spheres[rows[0]] - spheres[rows[1]]
            gaps = (
                np.sqrt(np.einsum("nkb,nkb->nb", offsets, offsets))
                - radii[rows].sum(axis=0)[:, None]
            )
        verdict = _verdict(arm, a, b, np.flatnonzero(gaps.min(axis=0) < 0))
        if verdict == "always":
            notes.append(f"{a.name} and {b.name}")
        elif verdict == "often" and (table := Neighbours.of(arm, a, b)):
            tables.append(table)
        elif verdict != "never":
            (meetings if b.is_block else pairs).append(rows[:, gaps.min(axis=1) < _FAR * arm.reach])
    collider = dataclasses.replace(
        collider,
        radii=radii,
        pairs=np.hstack(pairs),
        meetings=np.hstack(meetings),
        neighbours=tables,
    )
    always = f"not checked, since they touch in every pose: {'; '.join(dict.fromkeys(notes))}"
    return collider, [always] * bool(notes)


def _largest_turn(arm: Arm) -> float:
    """In one move, by a joint together with its followers."""
    turns = np.zeros_like(arm.poses)
    for joint, (number, position) in arm.chain.moving.items():
        if arm.chain.model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_HINGE:
            turns[number] += np.abs(position.deriv()(arm.poses[number])) * arm.strides[number]
    return float(turns.max())


def _bow(arm: Arm, locate: jax.stages.Wrapped, spheres: np.ndarray, pieces: int) -> np.ndarray:
    """How far each sphere's path strays from its chord, with a quarter to spare."""
    joints = np.arange(arm.poses.shape[1]) % arm.joints
    half = np.diag(arm.strides)[:, joints] / (2 * pieces)
    chord = (np.array(locate(arm.poses - half)) + np.array(locate(arm.poses + half))) / 2
    return 1.25 * np.linalg.norm(spheres - chord, axis=1).max(axis=1)


def _verdict(arm: Arm, a: Part, b: Part, suspect: np.ndarray) -> str:
    """Asks MuJoCo about the true shapes, in the sampled poses where the spheres overlap."""
    share = len(suspect) / arm.poses.shape[1]
    if share < _OFTEN or solids.HEIGHT_FIELD in arm.chain.model.geom_type[a.geoms + b.geoms]:
        return "rarely"
    margin, joints = 0.002 * arm.reach, len(arm.linkage.between(a.frame, b.frame))
    gaps = distances(arm, a, b, arm.poses[:, suspect[:_LOOKS]].T, 2 * margin)
    if share > 1 - _OFTEN and np.mean(gaps < margin) > 1 - _OFTEN:
        return "always"
    # With so few joints between them, the sample has seen all that two parts can do.
    apart = joints == _FEW_JOINTS and gaps.min() > margin and share > 0.25
    return "never" if apart else "often"
