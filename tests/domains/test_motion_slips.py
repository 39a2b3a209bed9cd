"""A slip of the keyboard in a scene or a request is refused, and what ROS writes is not."""

import re
import warnings

import chex
import numpy as np
import pytest
import yaml

from cmax_domains import motion
from cmax_domains._robots.reader import Choices
from cmax_domains.motion import yaml_files
from cmax_domains.motion.reader import Files, Reader
from cmax_domains.motion.robots import Robots
from cmax_domains.motion.skeleton import Skeleton
from cmax_domains.motion.task import EXAMPLE
from tests.planar import asking, box, centres, load, place_goal, state, trial_of, world

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KEY = re.compile(r"[a-z_]+(?=:)")
OPTIONAL = {"id", "orientation", "position", "group_name"}
"""Without one of these, or without a whole item of a list, a valid message may remain."""


def slips(text, random):
    """Each kind of slip at each place, as its name, the key, and the text with it."""
    for found in KEY.finditer(text):
        key, (first, last) = found[0], found.span()
        start, end = text.rfind("\n", 0, first) + 1, text.find("\n", last) + 1
        at = int(random.integers(first, last - 1))
        typos = "", text[at] * 2, "q", text[at + 1] + text[at]
        for typo in typos:
            yield "misspell", key, text[:at] + typo + text[at + 1 + (typo == typos[3]) :]
        yield "drop the word", key, text[:first] + text[last + 1 :]
        if text[start:first].strip(" -"):  # within braces
            pair = re.compile(r"[^:]+: (\[[^\]]*\]|[^,}]*)").match(text, first)[0]
            yield "repeat", key, text[:first] + f"{pair}, " + text[first:]
            yield "drop", key, text[:first] + text[first + len(pair) :].removeprefix(", ")
            continue
        yield "repeat", key, text[:end] + " " * (first - start) + text[first:]
        yield "drop", key, text[:start] + text[end:]
        for spaces in range(1, len(text[start:first]) - len(text[start:first].lstrip()) + 1):
            yield "unindent", key, text[:start] + text[start + spaces :]
    for dash in re.finditer(r"(?m)^( *)- ", text):
        for blank in ("", "  "):
            yield "dash", "", text[: dash.end(1)] + blank + text[dash.end() :]


@pytest.mark.parametrize("style", ["as bundled", "blocks"])
@pytest.mark.parametrize("name", ["scene", "request"])
def test_one_slip_in_the_example_is_refused_or_changes_nothing(name, style, tmp_path):
    skeleton = Skeleton.load(EXAMPLE / "arm.urdf", Choices(srdf=EXAMPLE / "arm.srdf"))
    reader = Reader(Robots(skeleton, None), None, None, 0, 0)
    files = Files(EXAMPLE / "scene.yaml", EXAMPLE / "request.yaml", None)

    def read(text):
        (path := tmp_path / f"{name}.yaml").write_text(text)
        with warnings.catch_warnings(action="ignore"):
            problem = reader.problem(files._replace(**{name: path}))
        shapes = [(shape.vertices.tolist(), shape.ball) for shape in problem.told]
        goal = [field.tolist() for field in problem.goal]
        return shapes, problem.start.tolist(), goal, problem.robot.chain.rest.tolist()

    text = re.sub(r"#.*\n", "", getattr(files, name).read_text())
    if style == "blocks":
        text = yaml.safe_dump(yaml.safe_load(text), sort_keys=False)
    clean, random, refused = read(text), np.random.default_rng(0), 0
    for kind, key, slipped in slips(text, random):
        try:
            same = read(slipped) == clean
        except ValueError as error:
            assert str(error).startswith(str(tmp_path)), error  # noqa: PT017
            refused += 1
        else:
            assert same or (kind == "drop" and key in OPTIONAL), (kind, slipped)
    assert refused > 150


def refused(folder, message, *texts):
    with pytest.raises(ValueError, match=message):
        load(folder, *texts)


WALL = """\
world:
  collision_objects:
    - id: wall
      primitives: [{type: box, dimensions: [0.05, 2, 2]}]
      primitive_poses: [{position: [5, 0, 0]}]
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  collision_", "collision_", "line 2: .*'collision_objects' is misplaced.*under 'world'"),
        ("position", "postion", "line 5: .*'postion' is unknown. Did you mean 'position'"),
        ("}]\n", "}]\n      id: lamp\n", "line 5: the key 'id' is repeated from line 3"),
        ("primitive_poses", "primitivePoses", "Did you mean 'primitive_poses'"),
        ("collision_objects", "objects", "Did you mean 'collision_objects'"),
        ("wall", "wall\n      frame_id: base", "'frame_id' is misplaced.*under 'header'"),
        ("wall", "wall\n      header: {frame_id: bsae}", "line 4: .*'bsae'. Did you mean 'base'"),
        ("wall", "wall\n      header: base", "expected names and values, such as frame_id"),
        ("position: [5, 0, 0]", "position:[5]", "line 5"),
        ("{position: [5, 0, 0]}", "[5, 0, 0]", "expected a pose"),
        ("{position: [5, 0, 0]}", "{x: 5, y: 0, z: 0}", "'x' is misplaced"),
        ("{position: [5, 0, 0]}", "{xyz: [5, 0, 0]}", "'xyz' is unknown"),
        ("{position: [5, 0, 0]}", "{centre: [5, 0, 0]}", "'centre' is unknown"),
        ("{position: [5, 0, 0]}", "null", "this item of the list is empty"),
        ("[5, 0, 0]", "{}", "line 5: .*expected 3 numbers: x, y, z"),
        ("[5, 0, 0]", "", "expected 3 numbers"),
        ("[5, 0, 0]", "{x: 5, y: , z: 0}", r"position\.y: .*got nothing"),
        ("[5, 0, 0]", "[5, 0, 0], translation: [1, 0, 0]", "it repeats 'position'"),
        ("[5, 0, 0]", "[1,003, 0, 0]", "line 5: .*decimals with a point"),
        ("[5, 0, 0]", "{x: 1,003, y: 0, z: 0}", "line 5: .*decimals with a point"),
        ("[5, 0, 0]", "{x: '1,003'}", "decimals with a point"),
        ("0.05", "0,05", "decimals with a point"),
        ("0, 0]", "0, 0], orientation: [0, 0, 1.57]", "Roll, pitch and yaw are not read"),
        ("0, 0]", "0, 0], orientation: {x: 0, y: 0, z: 1.57}", "Roll, pitch and yaw are not read"),
        ("0, 0]", "0, 0], orientation: {roll: 0, pitch: 0, yaw: 1}", "'roll' is not read"),
        ("0, 0]", "0, 0], orientation: {r: 0, p: 0, y: 1}", "'r' is unknown"),
        ("0, 0]", "0, 0], rpy: [0, 0, 1]", "'rpy' is not read"),
        ("wall", "wall\n      yaw_deg: 90", "'yaw_deg' is not read"),
        ("0, 0]", "0, 0], eulerAngles: {z: 1}", "'eulerangles' is not read"),
        ("0, 0]", "0, 0], heading: 1.57", "'heading' is unknown"),
        ("wall", "wall\n      rollPitchYaw: 0 0 1", "'rollpitchyaw' is not read"),
        ("wall", "wall\n      planes: [{coef: {c: 1, dd: 2}}]", "'dd' is unknown.*mean 'd'"),
        ("world:", "link_padding: [{link_name: hand, padding: }]\nworld:", "got nothing"),
        ("world:", "scene: {name: cell}\nworld:", "'world' is misplaced.*under 'scene'"),
        ("world:", "response:\nmoveit_msgs.srv.GetPlanningScene_Response(", "message_to_yaml"),
        ("      primitives", "\tprimitives", "Line 4 is indented with a tab"),
        ("  collision_", "\xa0\xa0collision_", "line 2: it has a non-breaking space"),
        ("id: wall", "id:\xa0wall", "line 3: it has a non-breaking space"),
        ("2]}]", "2]}, '...']", "--full-length"),
        ("0]}]\n", "0]}]\n---\nworld: {}\n", "--once"),
        ("world:", "link_padding: [{link_name: hadn, padding: 1}]\nworld:", "mean 'hand'"),
        (
            "world:",
            "robot_state: {joint_state: {name: [j4], position: [0]}}\nworld:",
            "no joint 'j4'",
        ),
        (
            "world:",
            "allowed_collision_matrix: {entry_names: [uper], entry_values: [[1]]}\nworld:",
            "no link 'uper'. Did you mean 'upper'",
        ),
    ],
)
def test_a_slip_in_a_scene_is_named_with_its_line(old, new, message, tmp_path):
    refused(tmp_path, f"scene.yaml: .*{message}", WALL.replace(old, new, 1))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (asking(group_name="amr"), "no group in the SRDF called 'amr'. Did you mean 'arm'"),
        (asking(place_goal((0, 0.5, 0.2), "tol")), "no link 'tol'. Did you mean 'tool'"),
        (asking(start={"joint_state": {"name": ["j1"] * 2, "position": [0, 1]}}), "is repeated"),
        (asking(start={"joint_state": {"name": ["j1"], "position": [0]}}), "no position for j2"),
        (asking(robot_state=state(1, 0, 0)), "'robot_state' is misplaced: it belongs in a scene"),
        (
            asking(
                start=state(
                    0,
                    0,
                    0,
                    attached_collision_objects=[
                        {
                            "link_name": "tool",
                            "object": box("a", (0, 0, 0)),
                            "touch_links": ["hnad"],
                        }
                    ],
                )
            ),
            "no link 'hnad'. Did you mean 'hand'",
        ),
    ],
)
def test_a_slip_in_a_request_is_named_with_its_line(asked, message, tmp_path):
    refused(tmp_path, rf"request.yaml: line \d+: .*{message}", None, asked)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("{}", "the goal has no position for j1, j2, j3"),
        ('{"postion": [0.3, 0.3, 0.2]}', "Did you mean 'position'"),
        ({"position": np.array([3, 0, 0.2])}, "'tool' comes no nearer to it than 2.25 m"),
    ],
)
def test_a_slip_in_a_given_goal_is_named(goal, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, goal=goal)


def test_keys_of_the_users_own_get_a_warning_and_change_nothing(tmp_path):
    own = "wall\n      colour: red\n      name: Wall\n      mass: 3\n      uid: {a: 1}"
    text = "source: me\ndate: today\nnotes: [a, b]\n" + WALL.replace("wall", own)
    with pytest.warns(UserWarning, match="is not one of MoveIt's") as caught:
        domain = load(tmp_path, text, asking(goal="fetch the can"))
    assert (len(caught), centres(domain).tolist()) == (8, [[5, 0, 0]])


@pytest.mark.parametrize(
    "text",
    [
        WALL.replace("  ", "\t"),
        WALL.replace("id: wall", "ID:   no # caf\xe9\xa0noir"),
        WALL.replace("id: wall", "id: 010").replace(
            "[{position", "[{<<: {position: [9, 9, 9]}, position"
        ),
        "scene:\n" + re.sub("(?m)^(?=.)", "  ", WALL),
        WALL + "      operation: 0x00\n",
    ],
    ids=["tabs", "spacing and case", "merge", "service", "byte"],
)
def test_other_ways_of_writing_a_scene_read_the_same(text, tmp_path):
    assert centres(load(tmp_path, text)).tolist() == [[5, 0, 0]]


def test_one_file_may_hold_the_scene_and_the_request(tmp_path):
    options = {"scene": tmp_path / "both.yaml", "request": tmp_path / "both.yaml"}
    options["scene"].write_text(WALL + yaml.safe_dump(asking()))
    load(tmp_path)
    domain = motion.domain(tmp_path / "arm.urdf", tmp_path / "arm.srdf", **options)
    assert centres(domain).tolist() == [[5, 0, 0]]


def test_every_field_that_ros_prints_is_harmless(tmp_path):
    def header(frame=""):
        return {"header": {"stamp": {"sec": 1, "nanosec": 2}, "frame_id": frame}}

    def pose(x=0.0):
        return {
            "position": {"x": x, "y": 0.0, "z": 0.0},
            "orientation": {"x": 0.0, "y": 0.0, "z": 0.0, "w": 1.0},
        }

    robot = {
        "joint_state": header("base")
        | state(0, 0, 0)["joint_state"]
        | {"velocity": [], "effort": []},
        "multi_dof_joint_state": header("base")
        | {key: [] for key in ("joint_names", "transforms", "twist", "wrench")},
        "attached_collision_objects": [],
        "is_diff": False,
    }
    wall = header("base") | {
        "pose": pose(5.0),
        "id": "wall",
        "type": {"key": "", "db": ""},
        "primitives": [{"type": 1, "dimensions": [0.05, 2, 2], "polygon": {"points": []}}],
        "primitive_poses": [pose()],
        **{key: [] for key in ("meshes", "mesh_poses", "planes", "plane_poses")},
        "subframe_names": ["top"],
        "subframe_poses": [pose()],
        "operation": "\0",
    }
    octomap = header() | {"binary": False, "id": "", "resolution": 0.0, "data": []}
    itself = dict(zip(("translation", "rotation"), pose().values(), strict=True))
    scene = {
        "name": "(noname)",
        "robot_state": robot,
        "robot_model_name": "flat",
        "fixed_frame_transforms": [
            header("base") | {"child_frame_id": "base", "transform": itself}
        ],
        "allowed_collision_matrix": {
            "entry_names": ["<octomap>", "long_gone"],
            "entry_values": [{"enabled": [False, True]}, {"enabled": [True, False]}],
            "default_entry_names": [],
            "default_entry_values": [],
        },
        "link_padding": [{"link_name": "hand", "padding": 0.0}],
        "link_scale": [{"link_name": "hand", "scale": 1.0}],
        "object_colors": [{"id": "wall", "color": dict.fromkeys("rgba", 1.0)}],
        "world": {
            "collision_objects": [wall],
            "octomap": header() | {"origin": pose(), "octomap": octomap},
        },
        "is_diff": False,
    }
    kinds = ("joint", "position", "orientation", "visibility")
    none = {"name": ""} | {f"{kind}_constraints": [] for kind in kinds}
    corners = {f"{end}_corner": pose()["position"] for end in ("min", "max")}
    request = asking(none | asking()["goal_constraints"][0], start=robot) | {
        "workspace_parameters": header() | corners,
        "path_constraints": none,
        "trajectory_constraints": {"constraints": []},
        "reference_trajectories": [],
        **dict.fromkeys(("pipeline_id", "planner_id", "cartesian_speed_limited_link"), ""),
        **dict.fromkeys(("num_planning_attempts", "allowed_planning_time"), 1),
        **dict.fromkeys(("max_acceleration_scaling_factor", "max_cartesian_speed"), 0.0),
    }
    blank = scene | {"world": world()["world"], "fixed_frame_transforms": [], "is_diff": True}
    options = {"planning_scene_diff": blank, "plan_only": False, "replan_delay": 2.0}
    goal = {"goal_id": {"id": "x"}, "goal": {"request": request, "planning_options": options}}
    printed, plain = (
        trial_of(load(tmp_path, *texts))
        for texts in ((yaml.safe_dump(scene) + "---\n", header() | goal), (WALL, None))
    )
    chex.assert_trees_all_equal(printed[1:4], plain[1:4])


def test_an_oversized_scene_is_refused_before_it_is_read_to_its_end(tmp_path, monkeypatch):
    item = WALL.partition("collision_objects:\n")[2]
    refused(tmp_path, "has more than the limit of 4096", WALL + item * 5000 + "[")
    refused(tmp_path, "an octomap cannot be read", "world: {octomap: {octomap: {data: [0, [")
    refused(tmp_path, "limit of 1024", "allowed_collision_matrix: {entry_names: [" + "a, " * 2000)
    monkeypatch.setattr(yaml_files, "MAX_VERTICES", 10)
    refused(tmp_path, "a mesh has more than", "meshes: [{vertices: [" + "[0, 0, 0], " * 12)
    monkeypatch.setattr(yaml_files, "MAX_VALUES", 10_000)
    laughs = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(9))
    refused(tmp_path, "more than the limit of 10000 values", f"a0: &a0 x\n{laughs}{WALL}")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "invalid"), [("panda", 0), ("ur5", 19)])
def test_motionbenchmakers_problems_are_read_without_a_warning(name, invalid, outside_data):
    if not (folder := outside_data / "motionbenchmaker" / name).is_dir():
        pytest.skip("CMAX_TEST_DATA has no motionbenchmaker/")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*visual")
        domain = motion.domain(
            folder / f"{name}.urdf", folder / f"{name}.srdf", folder / "problems"
        )
    assert (domain.num_instances, len(domain.invalid)) == (140, invalid)
    assert all("is in collision" in reason for reason in domain.invalid.values())
