"""A flat arm of three links whose poses are easy to work out, and MoveIt messages for it."""

import jax.numpy as jnp
import numpy as np
import yaml

from cmax_domains import motion

JOINTS = "j1", "j2", "j3"
HEIGHT = 0.2
LENGTHS = 0.3, 0.3, 0.15
CHAIN = '<group name="arm"><chain base_link="base" tip_link="tool"/></group>'


def link(name, size=None, middle=(0, 0, 0)):
    size, middle = (" ".join(map(str, each or ())) for each in (size, middle))
    shape = (
        f'<collision><origin xyz="{middle}"/><geometry><box size="{size}"/></geometry></collision>'
    )
    return f'<link name="{name}">{shape * bool(size)}</link>'


def joint(name, parent, child, x=0, z=0, kind="revolute", axis="0 0 1", limits=(-2.5, 2.5)):
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{x} 0 {z}"/><axis xyz="{axis}"/>'
        f'<limit lower="{limits[0]}" upper="{limits[1]}" effort="1" velocity="2"/></joint>'
    )


ARM = "".join(
    [
        link("base", (0.1, 0.1, 0.1), (0, 0, 0.05)),
        link("upper", (0.2, 0.04, 0.04), (0.15, 0, 0)),
        link("fore", (0.2, 0.04, 0.04), (0.15, 0, 0)),
        link("hand", (0.1, 0.04, 0.04), (0.08, 0, 0)),
        link("tool"),
        joint("j1", "base", "upper", z=HEIGHT),
        joint("j2", "upper", "fore", LENGTHS[0]),
        joint("j3", "fore", "hand", LENGTHS[1]),
        joint("flange", "hand", "tool", LENGTHS[2], kind="fixed"),
    ]
)


def tool_at(pose):
    angles = np.cumsum(pose)
    return np.array([np.cos(angles) @ LENGTHS, np.sin(angles) @ LENGTHS, HEIGHT])


def box(name, place, size=(0.1, 0.1, 0.1), frame=None, **more):
    shape = {"type": "box", "dimensions": [*size]}
    header = {"header": {"frame_id": frame}} if frame else {}
    poses = [{"position": [*place]}]
    return {"id": name, "primitives": [shape], "primitive_poses": poses} | header | more


def world(*things, **more):
    return {"world": {"collision_objects": [*things]}} | more


def state(*positions, **more):
    return {"joint_state": {"name": [*JOINTS], "position": [*positions]}} | more


def joint_goal(*positions):
    pairs = zip(JOINTS, positions, strict=True)
    return {"joint_constraints": [{"joint_name": name, "position": at} for name, at in pairs]}


def place_goal(place, link="tool", **more):
    region = {
        "primitives": [{"type": "sphere", "dimensions": [0.01]}],
        "primitive_poses": [{"position": [*place]}],
    }
    return {"position_constraints": [{"link_name": link, "constraint_region": region} | more]}


def asking(*goals, start=None, **more):
    goals = [*goals] or [joint_goal(1, 0.5, 0)]
    start = state(0, 0, 0) if start is None else start
    return {"group_name": "arm", "start_state": start, "goal_constraints": goals} | more


def files(folder, scene=None, request=None, srdf=CHAIN, urdf=ARM):
    """Writes them, and returns the arguments of `motion.domain`. A string is written as it is."""
    texts = {
        "robot": ("arm.urdf", f'<robot name="flat">{urdf}</robot>'),
        "srdf": ("arm.srdf", srdf is not None and f'<robot name="flat">{srdf}</robot>'),
        "scene": ("scene.yaml", scene or world()),
        "request": ("request.yaml", request or asking()),
    }
    paths = {}
    for option, (name, text) in texts.items():
        if text:
            paths[option] = folder / name
            text = text if isinstance(text, str) else yaml.safe_dump(text, sort_keys=False)
            paths[option].write_text(text, encoding="utf-8")
    return paths


def load(folder, scene=None, request=None, srdf=CHAIN, urdf=ARM, **options):
    return motion.domain(**files(folder, scene, request, srdf, urdf), **options)


def trial_of(domain):
    return domain.make_trial(jnp.int32(0))


def centres(domain):
    """Of the objects that the arm is told of."""
    obstacles = trial_of(domain).params.obstacles
    return np.asarray(obstacles.centres)[np.asarray(obstacles.padded)]


def carried(domain):
    """The centres of what it carries, with the joints at 0."""
    return np.asarray(trial_of(domain).params.body.centres)[3:]
