"""MoveIt's scenes and requests, and MJCF scenes, as `motion` reads them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import yaml

from cmax_domains import motion
from cmax_domains.motion.scenes import read_scene
from tests import clutter
from tests.clutter import NAMES, UPRIGHT, load, request, thing, write

BENT = [0, 0, np.pi / 2, 0, 0, 0, 0]  # the tool is at (0.89, 0, 0.51)
CRATE = thing("crate", "box", [0.2, 0.1, 0.3], [0.6, 0, 0.5])
QUARTER = [0, 0, 0.5**0.5, 0.5**0.5]


def trial_of(scene, **options):
    return load(scene, **options).make_trial(jnp.int32(0))


def extents(path):
    shapes = [shape for each in read_scene(path, ()).things for shape in each.shapes]
    return np.array(
        [[s.vertices.min(axis=0) - s.ball, s.vertices.max(axis=0) + s.ball] for s in shapes]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_scene_as_ros_prints_it_has_every_kind_of_shape_in_its_place(encoding, tmp_path):
    (tmp_path / "wedge.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 3\nf 1 2 4\n")
    (tmp_path / "scene.yaml").write_text(
        """
World:
  Collision_Objects:

  - id: 12
    pose: {position: {x: 1, y: 0, z: 0}, orientation: {x: 0, y: 0, z: 1, w: 1}}
    primitives:
    - {type: 1, dimensions: [0.2, 4e-1, 0.6]}
    - {type: CYLINDER, dimensions: [0.5, 0.1]}
    - {type: 2, dimensions: [0.1]}
    primitive_poses: [{position: [1, 0, 0]}, {orientation: [0, 0, 0, 0]}, {position: {z: 2}}]
  - id: meshes
    meshes:
    - {resource: wedge.obj, dimensions: [1, 2, 3]}
    - {vertices: [{x: 0, y: 0, z: 0}, {x: 1, y: 0, z: 0}, {x: 0, y: 1, z: 1}], triangles: []}
    mesh_poses: [{}, {position: [0, 0, 1]}]
    planes: [{coef: [0, 0, 2, 1]}]
    plane_poses: [{}]
---
""",
        encoding=encoding,
        newline="\r\n",
    )
    expected = [
        [[0.8, 0.9, -0.3], [1.2, 1.1, 0.3]],
        [[0.9, -0.1, -0.25], [1.1, 0.1, 0.25]],
        [[0.9, -0.1, 1.9], [1.1, 0.1, 2.1]],
        [[0, 0, 0], [1, 2, 3]],
        [[0, 0, 1], [1, 1, 2]],
        [[-10, -10, -0.5], [10, 10, -0.5]],
    ]
    np.testing.assert_allclose(extents(tmp_path / "scene.yaml"), expected, atol=2e-4)


def test_an_mjcf_scene_has_its_solid_geoms(tmp_path):
    (tmp_path / "room.xml").write_text(
        '<mujoco><worldbody><geom type="box" size=".1 .2 .3" pos="1 0 0" euler="0 0 90"/>'
        '<geom size="9" contype="0" conaffinity="0"/><body name="ball" pos="0 1 0"><freejoint/>'
        '<geom size=".1"/></body></worldbody></mujoco>'
    )
    expected = [[[0.8, -0.1, -0.3], [1.2, 0.1, 0.3]], [[-0.1, 0.9, -0.1], [0.1, 1.1, 0.1]]]
    np.testing.assert_allclose(extents(tmp_path / "room.xml"), expected, atol=1e-9)


def test_an_end_in_collision_names_the_pair_unless_the_matrix_allows_it(tmp_path):
    with pytest.raises(ValueError, match="the goal is in collision: 'elbow' touches 'crate'"):
        load(write(tmp_path, [CRATE], request(goal=BENT)), hide=1)
    folded = [0, 0, 1.9, 2.4, 0, 0, 0]
    with pytest.raises(ValueError, match=r"the start is in collision: '\w+' touches '(base|lift)'"):
        load(write(tmp_path), start=json.dumps(folded))
    matrix = {"default_entry_names": ["crate"], "default_entry_values": [True]}
    told = trial_of(
        write(tmp_path, [CRATE], request(goal=BENT), allowed_collision_matrix=matrix)
    ).params
    assert not told.obstacles.checked[told.obstacles.count - 1].any()
    matrix |= {"entry_names": ["crate", "forearm"], "entry_values": [[0, 0], [0, 0]]}
    with pytest.raises(ValueError, match="'forearm' touches 'crate'"):
        load(write(tmp_path, [CRATE], request(goal=BENT), allowed_collision_matrix=matrix))


def test_objects_follow_their_frames_and_the_base(tmp_path):
    beside = thing("crate", "box", [0.2, 0.1, 0.3], [0, 0.1, 0.5]) | {
        "header": {"frame_id": "/cart"}
    }
    cart = [
        {
            "header": {"frame_id": "cart"},
            "child_frame_id": "world",
            "transform": {"translation": [2, 0.5, 0]},
        }
    ]
    base = {
        "multi_dof_joint_state": {"transforms": [{"translation": [2, 0, 0], "rotation": QUARTER}]}
    }
    told = trial_of(write(tmp_path, [beside], request(**base), fixed_frame_transforms=cart)).params
    np.testing.assert_allclose(
        told.obstacles.centres[told.obstacles.count - 1], [0.6, 0, 0.5], atol=1e-6
    )


def test_an_attached_object_moves_with_its_link_and_may_touch_the_links_it_names(tmp_path):
    rod = {"link_name": "hand", "object": thing("rod", "cylinder", [0.4, 0.01], [0, 0, 0.25])}
    wall = thing("wall", "box", [0.02, 1, 1], [1.1, 0, 0.5])
    with pytest.raises(ValueError, match="the goal is in collision: 'rod' touches 'wall'"):
        load(write(tmp_path, [wall], request(goal=BENT, attached_collision_objects=[rod])))
    rod["object"]["primitive_poses"][0]["position"] = [0, 0, 0.15]
    with pytest.raises(ValueError, match="'rod' touches 'wrist'"):
        load(write(tmp_path, [], request(attached_collision_objects=[rod])))
    rod["touch_links"] = ["wrist"]
    write(tmp_path, [], request(attached_collision_objects=[rod]), number=2)
    write(tmp_path, [wall], request(goal=BENT))
    domain = load(tmp_path)
    radii = jax.vmap(domain.make_trial)(jnp.arange(2)).params.body.radii
    assert (domain.invalid, (radii > 0).sum(axis=1).tolist()) == ({}, [9, 10])


def test_the_joints_that_a_goal_leaves_out_are_held_where_the_start_has_them(tmp_path):
    asked = request(start=[0.1, *UPRIGHT[1:]], goal=BENT)
    del asked["goal_constraints"][0]["joint_constraints"][0]
    domain = load(write(tmp_path, asked=asked))
    assert list(domain.readings.names) == NAMES[1:]
    assert np.mean(domain.readings.held["lift"]) == pytest.approx(0.1)
    assert domain.make_trial(jnp.int32(0)).params.body.tip[2, 3] == pytest.approx(1.5)


def test_a_pose_goal_is_met_within_its_tolerances(tmp_path):
    place = {"position": [0.89, 0, 0.51], "orientation": [0, 1, 0, 1]}
    domain = load(write(tmp_path), goal=json.dumps(place))
    trial, is_goal = domain.make_trial(jnp.int32(0)), jax.jit(domain.model.is_goal)
    loose = domain.read_goal(trial.params, {"position": place["position"]})
    changes = np.eye(7)[[0, 0, 6, 6]] * [[0.009], [0.011], [0.08], [0.09]]
    assert [is_goal(trial.goal, BENT + change) for change in changes] == [True, False, True, False]
    assert [is_goal(loose, BENT + change) for change in changes] == [True, False, True, True]
    with pytest.raises(ValueError, match="out of reach"):
        domain.read_goal(trial.params, {"position": [3, 0, 0]})
    with pytest.raises(ValueError, match="the robot is in collision"):
        domain.readings.start_warning(np.array([0, 0, 1.9, 2.4, 0, 0, 0]))


def test_hiding_half_hides_every_other_object_and_a_world_adds_what_is_not_told(tmp_path):
    things = [*clutter.random_things(np.random.default_rng(0), 5)]
    halved = trial_of(write(tmp_path, things), hide=0.5)
    truth = write(tmp_path, things, number=2)
    partly = trial_of(write(tmp_path, things[::2]), world=truth)
    for trial in (halved, partly):
        hidden = trial.world.hidden
        places = [each["primitive_poses"][0]["position"] for each in things[1::2]]
        np.testing.assert_allclose(hidden.centres[: hidden.count], places, atol=1e-6)
        assert trial.params.obstacles.count == 1 + 3  # the base too


def test_a_contact_may_lack_any_field():
    domain, state = motion.domain(), np.zeros(7, np.float32)
    said = {"link": "hand", "point": [1, 2, 3], "state": {"pan": 0.3}}
    whole, bare = (
        domain.readings.contact(each, state) for each in (said, {"link": "glove", "point": None})
    )
    assert (whole.link > 0, whole.point.tolist(), whole.state[1]) == (
        True,
        [1, 2, 3],
        np.float32(0.3),
    )
    assert (bare.link, bare.has_point, bare.has_state) == (-1, False, False)
    with pytest.raises(ValueError, match="point of the robot's contact"):
        domain.readings.contact({"point": [1, 2]}, state)


def scene_with(**changes):
    return yaml.safe_dump({"world": {"collision_objects": [CRATE | changes]}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected one YAML document"),
        ("world: [", "not valid YAML"),
        ("- " * 100_000, "nested deeper than the limit"),
        ("goal_constraints: []", "no planning scene"),
        ("world: {octomap: {octomap: {data: [1]}}}", "an octomap cannot be read"),
        (
            yaml.safe_dump({"world": {"collision_objects": [CRATE] * 65}}),
            "65 shapes, and the limit is 64",
        ),
        (
            scene_with(primitives=[{"type": "torus"}]),
            r"primitives\[0\]: its type must be one of box",
        ),
        (scene_with(primitives=[{"type": "box", "dimensions": [1, -1, 1]}]), "none negative"),
        (
            scene_with(primitive_poses=[{"position": [0, ".nan", 0]}]),
            r"position\[1\]: expected a number",
        ),
        (scene_with(primitive_poses=[]), "1 primitives but 0 primitive_poses"),
        (scene_with(meshes=[{"resource": "lost.stl"}], mesh_poses=[{}]), "lost.stl was not found"),
    ],
    ids=range(11),
)
def test_a_bad_scene_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "scene.yaml").write_text(text)
    with pytest.raises(ValueError, match=f"scene.yaml: .*{message}"):
        read_scene(tmp_path / "scene.yaml", ())


@pytest.mark.parametrize(
    ("asked", "options", "message"),
    [
        (
            request(goal=[0, 4, 0, 0, 0, 0, 0]),
            {},
            "the goal has pan = 4, but its limits are -3 to 3",
        ),
        (request(), {"goal": '{"knee": 1}'}, "the goal names 'knee'"),
        (request(), {"start": "[0, 0]"}, "the start has 2 numbers for the joints lift, pan"),
        (request(), {"goal": "[0, 0"}, "goal must be JSON"),
        (request(), {"hide": 2}, "hide must be from 0 to 1"),
        (request() | {"path_constraints": {"joint_constraints": [{}]}}, {}, "cannot be kept"),
        ({"world": {}}, {}, "no motion plan request"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(asked, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(write(tmp_path, asked=asked), **options)
