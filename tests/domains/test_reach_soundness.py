"""`reach` calls no collision clear, however thin the thing and wherever the robot stands."""

import itertools
import re

import jax
import mujoco
import numpy as np
import pytest

from cmax_domains import reach
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.extent import MAX_EXTENT
from cmax_domains._robots.reader import Choices
from cmax_domains.reach import spheres
from cmax_domains.reach.arm import Arm
from cmax_domains.reach.survey import survey
from tests.robot_files import mjcf, urdf, write

FAR = (MAX_EXTENT - 3) * np.array([1, -1, 1])
TOOL = '<site name="tool" pos="0.3 0 0"/>'
ROD = '<geom type="capsule" size="0.004" fromto="0.05 0 0 0.3 0 0"/>'
BALL = '<geom size="0.004"/><site name="tool"/>'


def words(numbers):
    return " ".join(map(str, np.ravel(numbers)))


def hinge(axis, inner, at=0.3):
    joint = f'<joint axis="{words(np.eye(3)[axis])}" range="-100 100"/>'
    return f'<body pos="{at} 0 0">{joint}{inner}</body>'


def slide(axis, inner, ends=(-0.5, 0.5)):
    return (
        f'<body><joint type="slide" axis="{words(np.eye(3)[axis])}" range="{words(ends)}"/>'
        f"{inner}</body>"
    )


def geom(kind, size, place, turn=(1, 0, 0, 0)):
    return f'<geom type="{kind}" size="{words(size)}" pos="{words(place)}" quat="{words(turn)}"/>'


def thin_things(random):
    """Two plates, four wires, and a tilted plane that is given by a point kilometres away."""
    for kind, size in [("box", (0.1, 0.1, 1e-4))] * 2 + [("cylinder", (2e-4, 0.3))] * 4:
        yield geom(kind, size, random.uniform(-0.5, 0.5, 3), random.normal(size=4))
    turn, along = np.array([1, *random.normal(0, 0.1, 3)]), np.zeros(3)
    mujoco.mju_rotVecQuat(along, np.array([3000.0, 0, -0.45]), turn / np.linalg.norm(turn))
    yield geom("plane", (1, 1, 1), along, turn)


class Robot:
    """The library's collider, and native MuJoCo's reading of the same file."""

    def __init__(self, folder, world, base=(0, 0, 0), stride=None):
        compiler = '<compiler boundmass="0.01" boundinertia="0.01"/>'
        path = write(folder, mjcf(f'<frame pos="{words(base)}">{world}</frame>', compiler))
        self.arm = Arm.of(Chain.load(path, "tool", Choices(), shapes=True), None, stride)
        self.collider = survey(self.arm).collider
        self.model = mujoco.MjModel.from_xml_path(str(path))
        self.model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_FILTERPARENT

    def touches(self, poses):
        data = mujoco.MjData(self.model)
        for data.qpos in poses:
            mujoco.mj_kinematics(self.model, data)
            mujoco.mj_collision(self.model, data)
            if data.ncon:
                return True
        return False

    def blocked(self, before, after):
        return np.array(jax.jit(self.collider.blocked)(*np.float32([before, after]).swapaxes(1, 2)))

    def overlaps(self, poses):
        return np.array(jax.jit(self.collider.overlaps)(np.float32(poses).T))


ARM = hinge(2, ROD + hinge(1, ROD + hinge(1, ROD + hinge(2, ROD + TOOL))), at=0)
SHORT = hinge(2, ROD + hinge(1, ROD + TOOL), at=0)
GANTRY = slide(0, slide(1, slide(2, ROD + TOOL)))
ROBOTS = {"two hinges": SHORT, "four hinges": ARM, "gantry": GANTRY, "rail": SHORT}


def on_rail(robot, base):
    """Its rail begins at x = 0, and takes it to the base."""
    rail = slide(0, robot, base[0] + np.array([-0.3, 0.3]))
    return f'<frame pos="{-base[0]} 0 0">{rail}</frame>'


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_no_move_that_is_called_clear_touches_a_plate_a_wire_or_a_plane(name, tmp_path):
    verdicts = []
    for base in (np.zeros(3), FAR):
        random = np.random.default_rng(0)
        world = on_rail(ROBOTS[name], base) if name == "rail" else ROBOTS[name]
        robot = Robot(tmp_path, world + "".join(thin_things(random)), base, 0.15)
        arm = robot.arm
        before = random.uniform(*arm.chain.one_turn.T, (1500, arm.joints)).astype(np.float32)
        after = before + arm.moves[random.integers(2 * arm.joints, size=len(before))]
        after = after.clip(*arm.chain.limits.T).astype(np.float32)
        apart = ~robot.overlaps(before)
        assert not robot.touches(before[apart])
        verdicts.append(apart & ~robot.blocked(before, after))
        sweeps = np.linspace(before, after, 30, axis=1)
        touching = np.array([robot.touches(sweep) for sweep in sweeps[apart]])
        assert touching.sum() > 10
        assert not (touching & verdicts[-1][apart]).any()
        assert verdicts[-1].mean() > 0.3
    assert (verdicts[0] == verdicts[1]).mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("rail", [False, True])
def test_far_away_rounding_is_slight_or_the_spheres_are_widened(rail, tmp_path, monkeypatch):
    robot = Robot(tmp_path, on_rail(ARM, FAR) if rail else ARM, FAR, 0.15)
    collider, poses = robot.collider, robot.arm.poses.astype(np.float32)

    def places():
        return np.array(collider.linkage.points(poses, collider.centres, collider.frames))

    with jax.enable_x64():
        exact = places()
    error = np.linalg.norm(places() - exact, axis=1).max()
    monkeypatch.setattr(spheres, "_ROUNDING", 0)
    widening = collider.radii - survey(robot.arm).collider.radii
    assert error < widening.min() + 5e-6
    assert widening.max() <= 1e-3 * rail


def test_a_wire_between_the_nodes_of_a_table_is_not_passed(tmp_path):
    """At the blade's end, the table's nodes are 11 mm apart."""
    blade = geom("box", (0.125, 5e-4, 0.3), (0.175, 0, 0))
    for angle in (0, 0.01):
        wire = geom("capsule", (5e-4, 0.5), (0.29 * np.cos(angle), 0.29 * np.sin(angle), 0))
        robot = Robot(tmp_path, hinge(2, blade + TOOL, at=0) + wire, stride=0.6)
        assert robot.collider.neighbours
        assert robot.blocked([[-0.3]], [[0.3]]).all()


def test_a_small_thing_in_a_large_space_is_not_overlooked(tmp_path):
    places = [*itertools.product((-0.2, 0.25), (-0.3, 0.1), (-0.15, 0.3))]
    things = "".join(geom("sphere", 0.002, place) for place in places)
    robot = Robot(tmp_path, slide(0, slide(1, slide(2, BALL))) + things)
    assert robot.overlaps(places).all()


def test_an_arm_within_the_margin_of_a_plate_may_leave_it_but_not_cross_it(tmp_path):
    plate = geom("box", (1e-4, 0.1, 0.1), (0, 0, 0))
    robot = Robot(tmp_path, slide(0, slide(1, slide(2, BALL))) + plate, stride=0.3)
    ends = [[0.07, 0, 0], [-0.08, 0, 0], [-0.004, 0.07, 0]]
    assert robot.blocked([[-0.004, 0, 0]] * 3, ends).tolist() == [True, False, False]


def test_a_long_move_on_a_rail_does_not_skip_a_small_thing(tmp_path):
    corners = 0.004 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    world = slide(0, BALL, (-290, 290)) + '<geom type="mesh" mesh="chip" pos="36 0 0"/>'
    world += f'</frame></worldbody><asset><mesh name="chip" vertex="{words(corners)}"/></asset>'
    robot = Robot(tmp_path, world + "<worldbody><frame>", stride=1)
    before = np.linspace(-100, 35, 200)[:, None]
    assert robot.blocked(before, before + robot.arm.strides).all()


def test_a_shape_beside_a_long_rail_is_not_taken_for_a_hub(tmp_path):
    wall = geom("box", (299, 0.01, 1), (0, 0.1, 0), (1, 0, 0, 4e-4))
    robot = Robot(tmp_path, slide(0, BALL.replace("0.004", "0.05"), (-290, 290)) + wall)
    assert robot.touches([[-125]])
    assert robot.overlaps([[-125]]).all()


@pytest.mark.parametrize(
    ("world", "message"),
    [
        (f'<frame pos="0 -310 0">{SHORT}</frame>', r"the arm is 310\.\d+ m from the origin"),
        (slide(0, BALL, (0, 1000)), r"\(see --limit\), the arm is 1000 m from the origin"),
        (SHORT + '<geom name="moon" size="1" pos="0 0 401"/>', "'moon' is 400 m from the origin"),
    ],
    ids=["base", "rail", "obstacle"],
)
def test_what_lies_beyond_the_extent_is_refused(world, message, tmp_path):
    with pytest.raises(ValueError, match=f"{message}.*the limit is 300 m"):
        reach.domain(write(tmp_path, mjcf(world)), "tool")


SPHERE = '<sphere radius="0.02"/>'
SEEN, SOLID = (f"<{tag}><geometry>{SPHERE}</geometry></{tag}>" for tag in ("visual", "collision"))
UNCHECKED = r"robot\.xml: these links have a visual shape but no collision shape.*: fore$"


def with_shapes(upper, fore):
    text = urdf().replace('<link name="upper"/>', f'<link name="upper">{upper}</link>')
    return text.replace('<link name="fore"/>', f'<link name="fore">{fore}</link>')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_shapes(SOLID, SEEN), UNCHECKED),
        ('contype="0" conaffinity="0" type='.join(mjcf().rsplit("type=", 1)), UNCHECKED),
        (with_shapes(SOLID, SOLID.replace(SPHERE, 2 * SPHERE)), r"robot\.xml: .*a second: fore\."),
        (with_shapes(SOLID + SEEN, SOLID), None),
        (with_shapes(SEEN, SEEN), None),
    ],
    ids=["only seen", "only seen, in mjcf", "two in one", "all solid", "all seen"],
)
def test_a_shape_that_is_not_checked_gets_one_warning(text, message, tmp_path, recwarn):
    for shapes in (False, True):
        Chain.load(write(tmp_path, text), "tool", Choices(), shapes)
    said = [str(each.message) for each in recwarn]
    assert [bool(re.search(message, each)) for each in said] == [True] * bool(message)
