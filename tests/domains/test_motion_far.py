"""Wherever the arm stands, no sweep that native MuJoCo finds a collision in is called clear."""

import functools
import json

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cmax_domains import motion
from cmax_domains._robots.extent import MAX_EXTENT
from cmax_domains.motion import sweeps
from tests.clutter import thing, write

ROBOTS = {"arm": "hhshhhh", "rail": "Shh"}  # hinges, slides, and a slide of 100 m
PLANTED, SAMPLES = 60, 33
CLEAR = 3e-3
"""What is so far from a sweep, plus the allowance for its curve, must not block it."""


def words(numbers):
    return " ".join(map(repr, map(float, numbers)))


def robot_xml(kinds, base, random, obstacles=""):
    bodies = ""
    for number, kind in enumerate(kinds):
        joint = {"h": 'range="-3 3"', "s": 'type="slide" range="-.3 .3"'}.get(
            kind, 'type="slide" range="0 100"'
        )
        axis = -np.sign(base + 1e-9) * random.random(3) if kind == "S" else random.normal(size=3)
        shape = ["box", "capsule", "cylinder"][number % 3]
        bodies += (
            f'<body name="link{number}" pos="{words(random.uniform(-0.25, 0.25, 3))}">'
            f'<joint name="j{number}" {joint} axis="{words(axis)}"/><geom type="{shape}" '
            f'size="{words(random.uniform(0.01, 0.1, 3))}" quat="{words(random.normal(size=4))}" '
            f'pos="{words(random.uniform(-0.1, 0.1, 3))}"/>'
        )
    return (
        f'<mujoco><compiler angle="radian"/><worldbody><body name="base" pos="{words(base)}">'
        f"{bodies}{'</body>' * len(kinds)}</body>{obstacles}</worldbody></mujoco>"
    )


def furthest(model, data, geom, direction):
    """The point of a geom that is furthest along a unit vector."""
    turn, size = data.geom_xmat[geom].reshape(3, 3), model.geom_size[geom]
    x, y, z = local = direction @ turn
    point = {
        mujoco.mjtGeom.mjGEOM_BOX: np.sign(local) * size,
        mujoco.mjtGeom.mjGEOM_CAPSULE: size[0] * local + [0, 0, np.sign(z) * size[1]],
        mujoco.mjtGeom.mjGEOM_CYLINDER: np.array(
            [*(size[0] * local[:2] / np.hypot(x, y)), np.sign(z) * size[1]]
        ),
    }[mujoco.mjtGeom(model.geom_type[geom])]
    return data.geom_xpos[geom] + turn @ point


def plant(number, model, random, depth):
    """A sweep, and a plate, a wire or a plane that one link goes `depth` into at some moment."""
    data, geom = mujoco.MjData(model), int(random.integers(model.ngeom))
    start = random.uniform(*model.jnt_range.T)
    way = random.normal(size=model.nq)
    way *= random.choice([0, 0.01, 0.04] if depth < 0 else [0, 0.02, 0.3, 1]) / np.linalg.norm(way)
    ends = np.array([start, start + way]).clip(*model.jnt_range.T).astype(np.float32)
    turn, points = Rotation.random(rng=random), []
    poses = np.linspace(*ends.astype(float), SAMPLES)
    for data.qpos[:] in poses:
        mujoco.mj_kinematics(model, data)
        points.append(furthest(model, data, geom, normal := turn.apply([0, 0, 1])))
    moment = int(np.argmax(np.array(points) @ normal))
    face, half = points[moment] - depth * normal, random.choice([1e-5, 2e-4])
    if number % 3 == 2:
        coefficients = [*normal.tolist(), -float(normal @ face)]
        told = {"id": str(number), "planes": [{"coef": coefficients}], "plane_poses": [{}]}
        native = "plane", [1, 1, 1], face, turn * Rotation.from_euler("x", np.pi)
    elif number % 3 == 1:
        turn, length = turn * Rotation.from_euler("x", np.pi / 2), random.choice([0.1, 5])
        told = thing(str(number), "cylinder", [length, half], face + half * normal, turn.as_quat())
        native = "capsule", [half, length / 2, 0], face + half * normal, turn
    else:
        halves = np.array([*random.choice([0.01, 1, 4], 2), half])
        told = thing(str(number), "box", 2 * halves, face + half * normal, turn.as_quat())
        native = "box", halves, face + half * normal, turn
    kind, size, place, turn = native
    xml = (
        f'<geom name="{number}" type="{kind}" size="{words(size)}" pos="{words(place)}" '
        f'quat="{words(turn.as_quat(scalar_first=True))}"/>'
    )
    return ends, geom, poses[moment], told, xml


@functools.cache
def checker(name, linkage):
    def one(told, ends, row, piece):
        rows, pieces = (jnp.arange(n) for n in told.obstacles.checked.shape)
        only = told.obstacles._replace(checked=(rows == row)[:, None] & (pieces == piece)[None])
        return sweeps.clear(linkage.value, told.body, only, ends.T[..., None], 0.0, False).sweeps[0]

    return jax.jit(lambda told, *each: jax.lax.map(lambda row: one(told, *row), each))


class AnyOne:
    """The robots of one kind differ only in their params, so they share a compiled program."""

    def __init__(self, value):
        self.value = value

    def __hash__(self):
        return 0

    def __eq__(self, other):
        return True


def called_clear(name, distance, seed, depths, folder):
    """For each planted obstacle: whether we call the sweep clear, and MuJoCo's least distance."""
    random = np.random.default_rng(seed)
    base = distance * random.choice([-1, 1], 3) * random.permutation([1, *random.random(2)])
    xml = functools.partial(robot_xml, ROBOTS[name], base)
    (robot := folder / "robot.xml").write_text(xml(np.random.default_rng(seed)))
    model = mujoco.MjModel.from_xml_path(str(robot))
    planted = [plant(n, model, random, random.choice(depths)) for n in range(PLANTED)]
    ends, pieces, poses, told, natives = zip(*planted, strict=True)
    write(folder, told, {"start_state": {}})  # in a folder, ends in collision are not refused
    goal = json.dumps([0] * model.nq)
    domain = motion.domain(robot, scene=folder, tip=f"link{model.nq - 1}", goal=goal)
    params, arm = domain.make_trial(jnp.int32(0)).params, domain.recipe().args[1]
    check = checker(name, AnyOne(arm.linkage))
    clear = np.array(check(params, np.array(ends), np.arange(PLANTED), np.array(pieces))) == 1
    model = mujoco.MjModel.from_xml_string(xml(np.random.default_rng(seed), "".join(natives)))
    data, distances = mujoco.MjData(model), []
    for number, (data.qpos[:], piece) in enumerate(zip(poses, pieces, strict=True)):
        mujoco.mj_kinematics(model, data)
        pair = model.geom(str(number)).id, model.body(f"link{piece}").geomadr[0]
        distances.append(mujoco.mj_geomDistance(model, data, *pair, 1.0, None))
    return clear, np.array(distances)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_thin_things_that_a_sweep_grazes_block_it_and_those_a_little_further_do_not(name, tmp_path):
    for seed, distance in enumerate([0, 5, 40, 100, MAX_EXTENT - 10] * 3):
        clear, distances = called_clear(name, distance, seed, [2e-6, 2e-5, 1e-3], tmp_path)
        assert (distances < 0).mean() > 0.8
        assert not (clear & (distances < 0)).any(), distance
        clear, distances = called_clear(name, distance, seed, [-CLEAR], tmp_path)
        assert distances.min() > 0.9 * CLEAR
        assert clear.all(), distance


def test_what_lies_beyond_the_extent_is_refused(tmp_path):
    random, robot = np.random.default_rng(0), tmp_path / "robot.xml"
    load = functools.partial(motion.domain, robot, tip="link2", goal="[0, 0, 0]")
    robot.write_text(robot_xml("hhh", np.array([0, MAX_EXTENT, 0]), random))
    with pytest.raises(ValueError, match=r"a part of the arm is 30\d.* the limit is 300 m"):
        load(scene=write(tmp_path, asked={"start_state": {}}))
    robot.write_text(robot_xml("shh", np.zeros(3), random))
    with pytest.raises(ValueError, match=r"a part of the arm is \d{3}"):
        load(scene=tmp_path / "scene.yaml", limit=("j0=-1,1000",))
    ball = thing("moon", "sphere", [10], [0, 0, 295])
    with pytest.raises(ValueError, match=r"scene.yaml: a part of 'moon' is 305 m"):
        load(scene=write(tmp_path, [ball], {"start_state": {}}))


def test_the_floor_of_an_mjcf_scene_has_no_end(tmp_path):
    (robot := tmp_path / "robot.xml").write_text(
        robot_xml("hhh", np.array([50, -70, -30]), np.random.default_rng(0))
    )
    (floor := tmp_path / "floor.xml").write_text(
        '<mujoco><worldbody><geom name="floor" type="plane" size="1 1 1"/></worldbody></mujoco>'
    )
    with pytest.raises(ValueError, match="the start is in collision: 'link0' touches 'floor'"):
        motion.domain(robot, scene=floor, tip="link2", goal="[0, 0, 0]")
