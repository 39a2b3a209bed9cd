"""Scenes, requests and SRDFs mean what MoveIt's source takes them to mean."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
import yaml

import cmax_jax as cx
from cmax_domains import motion
from cmax_domains.motion import sweeps
from cmax_jax._cli import drive
from tests import planar
from tests.planar import (
    ARM,
    CHAIN,
    asking,
    box,
    carried,
    centres,
    joint,
    joint_goal,
    link,
    load,
    place_goal,
    state,
    tool_at,
    trial_of,
    world,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
close = functools.partial(np.testing.assert_allclose, atol=1e-5)
LEFT = asking(joint_goal(np.pi / 2, 0, 0))  # the arm then lies along y, up to 0.73 m
CRATE = box("crate", (0, 0.5, 0.2))
QUARTER = [0, 0, 0.5**0.5, 0.5**0.5]
ROD = {"link_name": "tool", "object": box("rod", (0.1, 0, 0), (0.2, 0.02, 0.02), "tool")}
FLOATING = '<virtual_joint name="bolt" type="floating" parent_frame="cell" child_link="base"/>'
SHELL = link("shell", (0.2, 0.2, 0.2), (0.15, 0, 0)) + joint("on", "fore", "shell", kind="fixed")
PARKED = (
    '<group_state name="parked" group="arm"><joint name="j1" value="1"/>'
    '<joint name="j2" value="0.5"/><joint name="j3" value="-0.25"/></group_state>'
)


def frame(name, child, translation, rotation=(0, 0, 0, 1)):
    transform = {"translation": [*translation], "rotation": [*rotation]}
    return {"header": {"frame_id": name}, "child_frame_id": child, "transform": transform}


def moved(names, *transforms, **more):
    message = {"joint_names": names, "transforms": [*transforms]} | more
    return {"multi_dof_joint_state": message}


def in_collision(a, b):
    return pytest.raises(ValueError, match=f"the goal is in collision: '{a}' touches '{b}'")


def test_a_fixed_frame_is_named_in_the_header_and_leaves_the_planning_frame_alone(tmp_path):
    bench = [frame("bench", "world", (1, 0, 2), QUARTER), frame("world", "world", (0, 0, 0))]
    things = box("a", (0, 0.5, 0.2), frame="world"), box("b", (1, 0, 0), frame="/bench")
    scene = world(*things, fixed_frame_transforms=bench)
    close(centres(load(tmp_path, scene)), [[0, 0.5, 0.2], [1, 1, 2]])
    with in_collision("fore", "a"):
        load(tmp_path, scene, LEFT)


def test_behind_a_fixed_virtual_joint_the_root_is_the_planning_frame(tmp_path):
    scene = world(
        box("a", (0, 0, 3), frame="cell"), fixed_frame_transforms=[frame("cell", "base", (1, 0, 0))]
    )
    close(
        centres(load(tmp_path, scene, srdf=CHAIN + FLOATING.replace("floating", "fixed"))),
        [[1, 0, 3]],
    )


def test_a_fixed_frame_that_moveit_would_ignore_is_not_read_in_silence(tmp_path):
    scene = world(box("a", (0, 0, 1), frame="cart"))
    with pytest.warns(UserWarning, match="'cart' goes in the header"):
        domain = load(
            tmp_path, scene | {"fixed_frame_transforms": [frame("world", "cart", (2, 0, 0))]}
        )
    close(centres(domain), [[2, 0, 1]])
    with pytest.raises(ValueError, match="MoveIt cannot place 'cart' in 'hand'"):
        load(tmp_path, scene | {"fixed_frame_transforms": [frame("cart", "hand", (2, 0, 0))]})


def test_a_scene_that_is_a_diff_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"scene.yaml: line 3: is_diff: this scene is a diff"):
        load(tmp_path, world(is_diff=True))
    assert not len(centres(load(tmp_path, world(is_diff=False, robot_state={"is_diff": True}))))


def test_the_diff_in_an_actions_goal_adds_replaces_moves_and_removes(tmp_path):
    scene = world(*(box(name, (n, 0, 1)) for n, name in enumerate("abcd")))
    changes = world(
        {"id": "a", "operation": "\x01"},
        box("b", (0, 2, 1)),
        {"id": "c", "operation": 3, "pose": {"position": [0, 3, 1]}},
        box("d", (0, 4, 1), operation="append"),
        is_diff=True,
    )

    def with_diff(diff, request=None):
        options = {"planning_scene_diff": diff, "plan_only": True}
        return load(tmp_path, scene, {"request": request or asking(), "planning_options": options})

    close(centres(with_diff(changes)), [[0, 3, 1], [3, 0, 1], [0, 2, 1], [0, 4, 1]])
    assert not len(centres(with_diff(world({"id": "", "operation": "remove"}))))
    with in_collision("fore", "crate"):
        with_diff(world(CRATE), LEFT)
    with pytest.raises(ValueError, match="there is no object 'e'"):
        with_diff(world({"id": "e", "operation": "remove"}))


def test_a_diff_lets_go_of_a_load_where_the_arm_then_is(tmp_path):
    scene = world(robot_state=state(-np.pi / 2, 0, 0, attached_collision_objects=[ROD]))
    let_go = {"attached_collision_objects": [{"object": {"id": "rod", "operation": 1}}]}
    options = {"planning_scene_diff": {"robot_state": let_go | {"is_diff": True}}}
    domain = load(tmp_path, scene, {"request": asking(), "planning_options": options})
    close(centres(domain), [[0, -0.85, 0.2]])
    assert not len(carried(domain))


def test_padding_covers_a_load_and_not_the_arm_itself(tmp_path):
    loaded = {"attached_collision_objects": [ROD]}
    padding = [{"link_name": "tool", "padding": 0.05}]
    scene = world(box("crate", (0, 1.03, 0.2)), robot_state=loaded)  # 3 cm beyond the rod
    load(tmp_path, scene, LEFT)
    with in_collision("rod", "crate"):
        load(tmp_path, scene | {"link_padding": padding}, LEFT)
    # The links are 10 cm from each other, and 8 cm from the base.
    padding = [{"link_name": name, "padding": 0.2} for name in ("base", "upper", "fore", "hand")]
    domain = load(tmp_path, world(box("crate", (0, 0.98, 0.2)), link_padding=padding))
    arm, told = domain.recipe().args[1], trial_of(domain).params
    poses = np.array([[0, 0, 0], [1.0, 0, 0], [np.pi / 2, 0, 0]], np.float32).T
    clear = jax.jit(lambda told: sweeps.clear(arm.linkage, *told, np.stack([poses] * 2, 1), 0.0))
    assert clear(told).sweeps.tolist() == [1, 1, 0]


def test_an_object_in_a_links_frame_stays_where_the_scenes_state_has_that_link(tmp_path):
    seen = box("crate", (0.3, 0, 0), frame="tool")
    close(
        centres(load(tmp_path, world(seen, robot_state=state(-np.pi / 2, 0, 0)))), [[0, -1.05, 0.2]]
    )
    close(centres(load(tmp_path, world(seen), start="[1.570796, 0, 0]")), [[0, 1.05, 0.2]])


@pytest.mark.parametrize("by", ["scene", "request"])
def test_an_object_that_is_attached_by_its_id_leaves_the_world(by, tmp_path):
    grasp = state(
        -np.pi / 2,
        0,
        0,
        attached_collision_objects=[{"link_name": "tool", "object": {"id": "rod"}}],
    )
    scene = world(box("rod", (0, -0.85, 0.2), (0.02, 0.1, 0.02)), CRATE)
    if by == "scene":
        domain = load(tmp_path, scene | {"robot_state": grasp})
    else:
        domain = load(tmp_path, scene, asking(start=grasp))
    close(centres(domain), [[0, 0.5, 0.2]])
    close(carried(domain), [[0.85, 0, 0.2]])
    with pytest.raises(ValueError, match=r"no object 'rod'. Did you mean 'rods'"):
        load(tmp_path, world(box("rods", (2, 0, 0)), robot_state=grasp))


def test_a_start_state_that_says_that_it_is_no_diff_drops_the_scenes_load(tmp_path):
    scene = world(robot_state={"attached_collision_objects": [ROD]})
    for keeps in ({"is_diff": True, "attached_collision_objects": []}, {}):
        assert len(carried(load(tmp_path, scene, asking(start=state(0, 0, 0, **keeps))))) == 1
    assert len(carried(load(tmp_path, scene, asking(start={"is_diff": False})))) == 1
    for drops in ({"is_diff": False}, {"attached_collision_objects": []}):
        with pytest.warns(UserWarning, match="no longer carries"):
            domain = load(tmp_path, scene, asking(start=state(0, 0, 0, **drops)))
        assert (len(carried(domain)), len(centres(domain))) == (0, 0)


def test_the_base_is_the_virtual_joint_and_other_transforms_move_their_own_links(tmp_path):
    post = world(box("post", (-0.5, 0, 0.2), frame="cell"))
    close(centres(load(tmp_path, post, srdf=CHAIN + FLOATING)), [[-0.5, 0, 0.2]])
    urdf = (
        ARM + link("tray", (0.1, 0.1, 0.1)) + joint("loose", "base", "tray", z=2, kind="floating")
    )
    both = moved(
        ["loose", "bolt"],
        {"translation": [0, 0.5, -1.8]},
        {"translation": [0, 2, 0], "rotation": QUARTER},
    )
    scene = post | {"robot_state": both}
    close(centres(load(tmp_path, scene, srdf=CHAIN + FLOATING, urdf=urdf)), [[-2, 0.5, 0.2]])
    with in_collision("fore", "tray"):
        load(tmp_path, scene, LEFT, CHAIN + FLOATING, urdf)
    alone = world(CRATE, robot_state=moved(["loose"], {"translation": [5, 0, 0]}))
    close(centres(load(tmp_path, alone, urdf=urdf)), [[0, 0.5, 0.2]])
    with pytest.raises(ValueError, match=r"no multi-DOF joint 'blot'. Did you mean 'bolt'"):
        load(tmp_path, world(robot_state=moved(["blot"], {})), srdf=CHAIN + FLOATING)


def test_a_planar_base_stays_on_the_floor(tmp_path):
    scene = world(CRATE, robot_state=moved(["bolt"], {"translation": [1, 0, 7]}))
    with pytest.warns(UserWarning, match="'bolt' is a planar joint"):
        domain = load(tmp_path, scene, srdf=CHAIN + FLOATING.replace("floating", "planar"))
    close(centres(domain), [[-1, 0.5, 0.2]])


@pytest.mark.parametrize(
    "groups",
    [
        """<group name="turret"><chain base_link="base" tip_link="upper"/></group>
        <group name="limb"><chain base_link="upper" tip_link="tool"/></group>
        <group name="arm"><group name="turret"/><group name="limb"/></group>""",
        '<group name="arm"><joint name="flange"/>{joints}</group>',
        '<group name="arm">{joints}<link name="tool"/></group>',
        """<group name="arm">{joints}</group><group name="grip"><link name="tool"/></group>
        <end_effector name="e" parent_link="tool" parent_group="arm" group="grip"/>""",
    ],
    ids=["subgroups", "joints", "links", "end effector"],
)
def test_the_tool_is_the_last_link_of_the_group(groups, tmp_path):
    srdf = groups.format(joints="".join(f'<joint name="{name}"/>' for name in planar.JOINTS))
    domain = load(tmp_path, srdf=srdf, goal='{"position": [0.3, 0.4, 0.2]}')
    assert "j1, j2, j3; tip tool;" in domain.about
    close(trial_of(domain).goal.tip[:, 3], tool_at([0, 0, 0]))


def test_a_group_with_two_fingers_aims_its_end_effector_and_holds_them_at_the_start(tmp_path):
    fingers = "".join(
        link(name, (0.01,) * 3)
        + joint(name, "tool", name, 0.05, kind="prismatic", axis=axis, limits=(0, 0.04))
        for name, axis in (("a", "0 1 0"), ("b", "0 -1 0"))
    )
    srdf = CHAIN + (
        '<group name="grip"><link name="a"/><link name="b"/></group>'
        '<group name="all"><group name="arm"/><group name="grip"/></group>'
        '<end_effector name="e" parent_link="tool" group="grip"/>'
    )
    start = {"joint_state": {"name": [*planar.JOINTS, "a", "b"], "position": [0, 0, 0, 0.03, 0.03]}}
    request = {"group_name": "all", "start_state": start}
    domain = load(
        tmp_path, None, request, srdf, ARM + fingers, goal='{"position": [0.3, 0.4, 0.2]}'
    )
    assert "j1, j2, j3; tip tool;" in domain.about
    close(carried(domain)[:, 1], [0.03, -0.03])
    start["joint_state"]["position"][-1] = 0.4
    with pytest.raises(ValueError, match=r"request.yaml: line \d+: .* b is held at 0.4, but its"):
        load(tmp_path, None, request, srdf, ARM + fingers, goal="[1, 0, 0]")


def test_the_summary_lists_names_in_the_srdf_that_the_robot_lacks(tmp_path):
    srdf = CHAIN.replace("tool", "tol") + '<passive_joint name="jj2"/>'
    assert "unknown, and ignored: 'jj2', 'tol'" in load(tmp_path, srdf=srdf).about
    assert "unknown" not in load(tmp_path, srdf=CHAIN + FLOATING + PARKED).about


def test_a_goal_cannot_move_a_passive_joint(tmp_path):
    srdf = CHAIN + '<passive_joint name="j2"/>'
    assert load(tmp_path, None, asking(joint_goal(1, 0, 1)), srdf).readings.names == ["j1", "j3"]
    with pytest.raises(ValueError, match="the goal names 'j2', which is passive"):
        load(tmp_path, srdf=srdf)


def test_a_named_state_is_a_goal_or_a_start(tmp_path):
    domain = load(tmp_path, srdf=CHAIN + PARKED, goal="parked", start='"parked"')
    trial = trial_of(domain)
    for pose in (
        trial.start,
        trial.goal.goal.joints,
        domain.read_goal(trial.params, "parked").goal.joints,
    ):
        close(pose, [1, 0.5, -0.25])
    with pytest.raises(ValueError, match=r"'praked'. Did you mean 'parked'"):
        load(tmp_path, srdf=CHAIN + PARKED, goal="praked")


@pytest.mark.parametrize(
    ("word", "meant"),
    [("parked", "parked"), ('"parked"', "parked"), ("at rest", "at rest"), ("true", True)],
)
def test_the_driver_takes_the_name_of_a_goal_without_quotes(word, meant):
    assert drive._goal(word) == meant


def test_a_link_without_default_collisions_meets_only_what_is_enabled(tmp_path):
    srdf = CHAIN + '<disable_default_collisions link="shell"/>'
    bench = world(box("bench", (0.5, 0, 0.07), (0.4, 0.4, 0.14)))
    told = trial_of(load(tmp_path, bench, None, srdf, ARM + SHELL)).params
    shell = np.argmax(told.body.radii)
    assert told.obstacles.checked[: told.obstacles.count].sum(axis=0)[shell] == 0
    enabled = '<enable_collisions link1="shell" link2="hand"/>'
    with pytest.raises(ValueError, match=r"'shell' touches 'hand'|'hand' touches 'shell'"):
        load(tmp_path, bench, asking(joint_goal(0, 0, 1.9)), srdf + enabled, ARM + SHELL)


@pytest.mark.parametrize(
    "rule",
    [
        '<disable_collisions link1="base" link2="fore"/>',
        '<disable_default_collisions link="base"/>',
    ],
)
def test_what_the_srdf_says_of_a_link_does_not_cover_an_object_of_that_name(rule, tmp_path):
    with in_collision("fore", "base"):
        load(tmp_path, world(CRATE | {"id": "base"}), LEFT, CHAIN + rule)


def test_only_the_upper_half_of_the_matrix_counts(tmp_path):
    matrix = {"entry_names": ["fore", "crate"], "entry_values": [[0, 0], [1, 0]]}
    with in_collision("fore", "crate"):
        load(tmp_path, world(CRATE, allowed_collision_matrix=matrix), LEFT)


def test_of_several_goals_the_first_that_the_arm_can_be_at_is_taken(tmp_path):
    blocked = joint_goal(1.57, 0, 0), place_goal((2, 0, 0.2)), joint_goal(9, 0, 0)
    request = asking(*blocked, joint_goal(-1, 0, 0), joint_goal(0.5, 0, 0))
    close(trial_of(load(tmp_path, world(CRATE), request)).goal.goal.joints, [-1, 0, 0])
    with pytest.raises(ValueError, match=r"none of its 3 goals.*'crate'.*out of reach.*j1 = 9"):
        load(tmp_path, world(CRATE), asking(*blocked))


def test_a_start_may_be_only_just_past_a_limit(tmp_path):
    domain = load(tmp_path, None, asking(start=state(2.549, 0, 0)), stride=0.05)
    assert domain.readings.high[0] > 2.549
    with pytest.raises(ValueError, match=r"line \d+: .*the start has j1 = 2.56, but its limits"):
        load(tmp_path, None, asking(start=state(2.56, 0, 0)))


@pytest.mark.parametrize(("factor", "speed"), [(0.1, 0.2), (0, 2), (1, 2)])
def test_velocity_scaling_lowers_the_speeds_that_a_robot_is_given(factor, speed, tmp_path):
    domain = load(tmp_path, None, asking(max_velocity_scaling_factor=factor))
    assert domain.readings.speeds == dict.fromkeys(planar.JOINTS, pytest.approx(speed))


def test_a_collada_files_unit_is_dropped_with_a_warning(tmp_path):
    text = trimesh.creation.box((4, 4, 16)).export(file_type="dae").decode()
    text = text.replace("<up_axis>", '<unit name="inch" meter="0.0254"/><up_axis>')
    (tmp_path / "post.dae").write_text(text)
    mesh = {"resource": "post.dae", "dimensions": [0.025] * 3}
    scene = world({"id": "post", "meshes": [mesh], "mesh_poses": [{"position": [0, 0.5, 0.1]}]})
    warns = functools.partial(pytest.warns, UserWarning, match=r"disagree.*0.10?2? x 0.10?2? x 0.4")
    with warns(), in_collision("fore", "post"):
        load(tmp_path, scene, LEFT)
    for scale in ('scale="0.025 0.025 0.025"', ""):  # a robot's mesh without one keeps its unit
        post = (
            '<link name="post"><collision><origin xyz="0 0.5 0.1"/><geometry>'
            f'<mesh filename="post.dae" {scale}/></geometry></collision></link>'
        )
        with warns(), in_collision("fore", "post"):
            load(tmp_path, None, LEFT, urdf=ARM + post + joint("p", "base", "post", kind="fixed"))


NOWHERE, COLOUR = "0 0 0\n0 0 0 1\n", "0 0 0 0\n"


@pytest.mark.parametrize(
    "text",
    [
        f"cell\n* tin can\n0 0.5 0\n0 0 0 1\n1\ncylinder\n0.05 0.6\n0 0 0.1\n0 0 0 1\n{COLOUR}"
        f"1\nlid\n{NOWHERE}.\n",
        "(noname)+\r\n\r\n* tin can\r\n1\r\ncylinder\r\n0.05 0.6\r\n0 0.5 0.1\r\n0 0 0 1\r\n"
        f"{COLOUR}.",
        f"\n* tin can\n{NOWHERE}1\nmesh\n4 1\n-.05 .45 -.2\n.05 .45 -.2\n0 .55 -.2\n0 .5 .4\n"
        f"0 1 2\n{NOWHERE}{COLOUR}0\n.\n",
    ],
    ids=["new", "old", "mesh"],
)
def test_a_scene_that_rviz_exported_is_read(text, tmp_path):
    options = planar.files(tmp_path, request=LEFT) | {"scene": tmp_path / "cell.scene"}
    options["scene"].write_bytes(text.encode("utf-16"))
    with in_collision("fore", "tin can"):
        motion.domain(**options)
    obstacles = trial_of(motion.domain(**options, goal="[-1, 0, 0]")).params.obstacles
    corners = obstacles.vertices[obstacles.count - 1]
    np.testing.assert_allclose(corners.max(axis=1), [0.05, 0.55, 0.4], atol=1e-3)
    options["scene"].write_text(text.rstrip("\n."))
    with pytest.raises(ValueError, match=r"cell.scene: line \d+: the file ends before"):
        motion.domain(**options)


def test_an_rviz_scene_is_neither_cut_short_in_silence_nor_read_if_it_is_too_large(tmp_path):
    options = planar.files(tmp_path) | {"scene": tmp_path / "cell.scene"}
    options["scene"].write_text("cell\n.\n* wall\n")
    with pytest.warns(UserWarning, match="line 3: the `.` above ends the scene"):
        motion.domain(**options)
    options["scene"].write_text("cell\n* wall\n1\nmesh\n2000000 0\n")
    with pytest.raises(ValueError, match="line 4: a mesh has more than the limit"):
        motion.domain(**options)


@pytest.mark.parametrize("goals", [[], [{"name": "", "joint_constraints": []}]])
def test_a_goal_completes_a_request_that_has_only_a_start(goals, tmp_path):
    request = {"start_state": state(0.3, 0, 0)} | ({"goal_constraints": goals} if goals else {})
    close(trial_of(load(tmp_path, None, request, goal="[1, 0, 0]")).start, [0.3, 0, 0])
    with pytest.raises(
        ValueError, match=r"request.yaml has no goal_constraints: add them, or give"
    ):
        load(tmp_path, None, request)


def test_a_pose_that_no_free_configuration_reaches_is_refused_with_the_reason(tmp_path):
    with in_collision("hand", "crate"):
        load(tmp_path, world(CRATE), asking(place_goal((0, 0.5, 0.2))))
    backwards = {"position": [0.7, 0, 0.2], "orientation": [0, 0, 1, 0]}
    with pytest.raises(
        ValueError, match="can come to that position, but not with that orientation"
    ):
        load(tmp_path, goal=json.dumps(backwards))


def test_a_scene_that_cannot_be_read_is_invalid_and_the_rest_of_its_folder_is_not(tmp_path):
    options = planar.files(tmp_path) | {"scene": tmp_path}
    octomap = {"world": {"octomap": {"octomap": {"data": [0, 0]}}}}
    (tmp_path / "scene.yaml").write_text(yaml.safe_dump(octomap))
    (tmp_path / "scene2.yaml").write_text(yaml.safe_dump(world(CRATE)))
    (tmp_path / "scene3.yaml").write_text("world: [")
    domain = motion.domain(**options)
    assert (domain.num_instances, [*domain.invalid]) == (3, [0, 2])
    assert "an octomap cannot be read" in domain.invalid[0]
    with pytest.raises(ValueError, match=r"none of the 3 scenes can be read.*scene.yaml: .*octo"):
        motion.domain(**options, goal="[1, 0]")


def test_each_problem_of_a_folder_is_shown_with_its_own_load(tmp_path):
    options = planar.files(tmp_path) | {"scene": tmp_path}
    loaded = world(robot_state={"attached_collision_objects": [ROD]})
    (tmp_path / "scene2.yaml").write_text(yaml.safe_dump(loaded))
    domain, counts = motion.domain(**options), []
    for seed in range(2):
        trial = jax.device_get(domain.make_trial(jnp.int32(seed)))
        contacts = jax.tree.map(lambda leaf: np.asarray(leaf)[None][:0], domain.model.no_contact)
        none = dict.fromkeys(("actions", "wrong", "predicted", "plans"), np.zeros(0, bool))
        moves = cx.Trajectory(**none | {"states": trial.start[None], "contacts": contacts})
        counts.append(sum(shape.role == "robot" for shape in domain.view(trial, moves, {})))
    assert counts[1] == counts[0] + 1
