"""Generated problems for the bundled arm of `motion`, and native MuJoCo to judge them."""

import sys
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from cmax_domains import motion
from cmax_domains.motion.task import EXAMPLE

ROBOTS = Path(__file__).parents[1] / "scripts" / "robots"
sys.path.insert(0, str(ROBOTS))
from clutter_arm import Clutter  # noqa: E402

URDF, SRDF = EXAMPLE / "arm.urdf", EXAMPLE / "arm.srdf"
NAMES = "lift pan shoulder elbow forearm_roll wrist_flex wrist_roll".split()
LOW, HIGH = np.array([[0, -3, -1.9, -2.4, -3, -2, -3], [0.18, 3, 1.9, 2.4, 3, 2, 3]])
UPRIGHT = [0.0] * 7


def thing(name, kind, dimensions, position, orientation=(0, 0, 0, 1)):
    pose = {"position": [*map(float, position)], "orientation": [*map(float, orientation)]}
    shape = {"type": kind, "dimensions": [*map(float, dimensions)]}
    return {"id": name, "primitives": [shape], "primitive_poses": [pose]}


def request(start=UPRIGHT, goal=UPRIGHT, **state):
    joints = [{"joint_name": n, "position": float(at)} for n, at in zip(NAMES, goal, strict=True)]
    state["joint_state"] = {"name": NAMES, "position": [*map(float, start)]}
    return {"start_state": state, "goal_constraints": [{"joint_constraints": joints}]}


def write(folder, things=(), asked=None, number="", **scene):
    scene["world"] = {"collision_objects": [*things]}
    (folder / f"request{number}.yaml").write_text(yaml.safe_dump(asked or request()))
    (path := folder / f"scene{number}.yaml").write_text(yaml.safe_dump(scene))
    return path


def load(scene, **options):
    return motion.domain(URDF, SRDF, scene, **options)


def judge(scene, hide=0.0):
    return Clutter(URDF, SRDF, scene, hide)


def random_things(random, count):
    """Round the arm, but clear of its column."""
    for number in range(count):
        angle, away = random.uniform(0, 2 * np.pi), random.uniform(0.42, 0.8)
        place = away * np.cos(angle), away * np.sin(angle), random.uniform(0.1, 1.1)
        kind, sizes = [("box", 3), ("cylinder", 2), ("sphere", 1)][number % 3]
        dimensions = random.uniform(0.01, 0.3 if kind == "box" else 0.12, sizes)
        yield thing(
            f"thing{number}", kind, dimensions, place, Rotation.random(rng=random).as_quat()
        )


def random_problem(folder, seed, count=12):
    """Its two ends are free, and the straight way between them is not."""
    random = np.random.default_rng(seed)
    things = [*random_things(random, count)]
    native = judge(write(folder, things, number=seed))
    while True:
        start, goal = random.uniform(LOW, HIGH, (2, 7))
        goal[-1] = start[-1] / 2
        if not (native.touches(start) or native.touches(goal)) and native.first_touch(start, goal):
            return write(folder, things, request(start, goal), seed)
