"""The domains' shapes, beside where MuJoCo and trimesh put the same things."""

import json

import jax
import mujoco
import numpy as np
import pytest
import trimesh

import cmax_jax as cx
from cmax_domains import _viewing, motion, pushing
from cmax_domains._robots.chain import Chain
from cmax_domains._robots.looks import Looks
from cmax_domains._robots.reader import Choices
from cmax_jax._cli.live import Follower
from cmax_jax._robot.readings import to_json
from cmax_jax._viewer.shapes import Film, shown_at
from tests.robot_files import links, mjcf, tip_at, urdf, write
from tests.viewer.test_films import places

WEDGE = trimesh.convex.convex_hull([[0, 0, 0], [0.2, 0, 0], [0, 0.1, 0], [0.02, 0.03, 0.3]])
POSES = np.array([[0.0, 0.0], [0.4, -0.9]])


def robot_in(path):
    chain = Chain.load(path, "tool", Choices())
    return list(Looks(path, Choices()).shapes(chain, POSES))


def corners(shape, frame):
    (row,) = shown_at(shape, frame)
    scaled = trimesh.load_mesh(shape.mesh).vertices * shape.size[row]
    return trimesh.transform_points(scaled, shape.poses[row])


def assert_same_points(a, b):
    gaps = np.linalg.norm(a[:, None] - b[None], axis=2)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-5


def test_an_mjcf_mesh_is_shown_from_its_file_where_mujoco_has_it(tmp_path):
    WEDGE.export(tmp_path / "wedge.stl")
    end = """<body name="tool" pos="0.3 0 0">
        <geom type="mesh" mesh="wedge" pos="0 0.1 0" euler="20 0 50" contype="0" conaffinity="0"/>
        <geom size="0.1" group="3"/></body>"""
    path = write(
        tmp_path, mjcf(links(end), '<asset><mesh file="wedge.stl" scale="1 2 1"/></asset>')
    )
    *rods, wedge = robot_in(path)
    model = mujoco.MjModel.from_xml_path(str(path))
    data = mujoco.MjData(model)
    for frame, data.qpos in enumerate(POSES):
        mujoco.mj_kinematics(model, data)
        true = data.geom_xpos[2] + model.mesh_vert @ data.geom_xmat[2].reshape(3, 3).T
        assert_same_points(corners(wedge, frame), true)
    assert len(rods) == 2


@pytest.mark.parametrize("visual", ["wedge.stl", "lost.stl"])
def test_a_urdf_link_shows_its_visual_mesh_or_else_its_collision_shape(visual, tmp_path):
    WEDGE.export(tmp_path / "wedge.stl")
    shapes = (
        f'<visual><origin xyz="0 0.1 0"/><geometry><mesh filename="{visual}" scale="2 2 2"/>'
        '</geometry></visual><collision><geometry><sphere radius="0.05"/></geometry></collision>'
    )
    text = urdf().replace('<link name="tool"/>', f'<link name="tool">{shapes}</link>')
    (shape,) = robot_in(write(tmp_path, {"arm.urdf": text}))
    if visual == "lost.stl":
        assert shape.mesh == "ball"
        np.testing.assert_allclose(shape.poses[1, :3, 3], tip_at(*POSES[1]), atol=1e-6)
    else:
        assert_same_points(corners(shape, 0), 2 * WEDGE.vertices + [0, 0.1, 0] + tip_at(0, 0))


def test_a_robot_without_shapes_is_shown_as_rods(tmp_path):
    shown = Film("", 1, robot_in(write(tmp_path, {"arm.urdf": urdf()})))
    np.testing.assert_allclose(places(shown, "robot", 0)[:3, 0], [0, 0.2, 0.55], atol=1e-6)


def test_a_hull_faces_outwards():
    triangles = _viewing.wrapped(WEDGE.vertices)
    assert np.linalg.det(triangles).sum() / 6 == pytest.approx(WEDGE.volume)


def test_a_ball_that_stays_is_one_copy_and_one_that_goes_is_not_shown():
    a, b = [1.0, 0, 0, 0.1], [2.0, 0, 0, 0.1]
    shape = _viewing.changing_balls(
        [np.array(each).reshape(-1, 4) for each in ([a], [a, b], [], [a])]
    )
    shown = [places(Film("", 4, [shape]), "believed", frame)[:, 0].tolist() for frame in range(5)]
    assert (shown, len(shape.poses)) == ([[], [1], [1, 2], [], [1]], 3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tables": "disc"}, {"obstacles": False}], ids=str)
def test_pushing_puts_a_barrier_where_the_cube_failed_to_go(options):
    task = pushing.domain(**options)
    trial = task.make_trial(0)
    trial = trial._make([trial.key, *jax.device_get(trial[1:])])
    aim = trial.start + np.array([0.04, 0, 0.04, 0, 0])
    states = np.stack([trial.start] * 2)
    moves = cx.Trajectory(states, np.zeros(1), np.ones(1, bool), aim[None], aim[None, None])
    shown = Film("", 1, list(task.view(trial, moves, task.recipe().keywords)))
    np.testing.assert_allclose(places(shown, "believed", 1), [[*aim[2:4], 0]], atol=1e-6)
    np.testing.assert_allclose(places(shown, "object", 1), [[*trial.start[2:4], 0]], atol=1e-6)
    assert bool(len(places(shown, "real", 0))) == options.get("obstacles", True)


@pytest.mark.slow
def test_motion_marks_the_point_that_a_robot_reported_and_guesses_a_ball_near_it(tmp_path):
    task = motion.domain()
    trial, arm = jax.jit(task.make_trial)(0), task.view.args[0]
    start = np.array(trial.start)
    aim = start + 0.3 * np.eye(len(start))[1]
    point = arm.chain.tips(start[None] + 0.9 * (aim - start))[0]
    felt = task.model.no_contact._replace(point=point, has_point=np.True_)
    events = [
        {"event": "start"},
        {"event": "step", "state": to_json(start), "action": 1, "predicted": to_json(aim)},
        {"event": "end", "state": to_json(start), "surprised": True, "contact": to_json(felt)},
    ]
    (tmp_path / "log").write_text("".join(json.dumps(event) + "\n" for event in events))
    goals, settings = [to_json(trial.goal)], task.recipe().keywords
    shown = Follower(task, tmp_path / "log", 0, 0, goals, settings).news()
    np.testing.assert_allclose(places(shown, "bump", 1), [point], atol=1e-6)
    (centre,) = places(shown, "believed", 1)
    assert np.linalg.norm(centre - point) < settings["radius"] + 0.1
    assert [len(places(shown, role, 0)) for role in ("believed", "real", "told")] == [0, 0, 6]
