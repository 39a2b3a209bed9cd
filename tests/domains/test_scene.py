import json
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from PIL import Image

from cmax_domains import scene
from cmax_domains._fields import Field
from cmax_domains.scene.points import locator
from tests.robot_files import write

SCENES = Path(__file__).parents[2] / "examples" / "scenes"
ROVER = (SCENES / "rover.xml").read_text()
TASKS = {
    "can": ("can", 0.25, 0, 0.025),
    "rover": ("rover", 2.2, 0, 0.2),
    "crane": ("hook", 0.3, 0.4, 0.15),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_a_scene_is_solved_with_no_settings_given(name, cmax_command, tmp_path):
    body, *goal = TASKS[name]
    files = "--model", SCENES / f"{name}.xml", "--world", SCENES / f"{name}_world.xml"
    flags = "--body", body, "--goal", *goal, "--seeds", 2, "--json", "--record", "--out", tmp_path
    code, out, err = cmax_command("run", "scene", *files, *flags)
    assert (code, "engine mujoco" in err) == (0, True), err
    world = mujoco.MjModel.from_xml_path(str(files[3]))
    tolerance = float(err.split("tolerance ")[1].split()[0])
    data, trials = mujoco.MjData(world), json.loads(out)["trials"]
    for trial in trials:
        data.qpos = trial["states"][-1]
        mujoco.mj_kinematics(world, data)
        at = data.site(body).xpos if name == "crane" else data.body(body).xpos
        assert (trial["status"], trial["wrong_moves"] > 0) == ("goal", True)
        assert np.linalg.norm(at - goal) <= tolerance
    assert trials[0]["states"][0] != trials[1]["states"][0]
    assert np.array(Image.open(tmp_path / "trial.png")).std() > 10


@pytest.mark.parametrize("engine", ["mujoco", pytest.param("mjx", marks=pytest.mark.slow)])
def test_a_move_shifts_one_servo_and_the_others_do_not_sink(engine):
    domain = scene.domain(SCENES / "crane.xml", "hook", (0.3, 0.4, 0.15), stride=0.1, engine=engine)
    trial, step = domain.make_trial(0), jax.jit(domain.world_step)
    world, state = trial.world, trial.start
    for _ in range(10):
        world, state = step(world, state, 1)
    np.testing.assert_allclose(state - trial.start, [1, 0, 0], atol=0.03)


def test_settings_follow_the_scene_when_it_is_scaled(tmp_path):
    small = ROVER.replace('size="0.18"', 'size="0.09"').replace("-2.2 0", "-1.1 0")
    settings = [
        scene.domain(write(tmp_path, text), "rover", (x, 0, 0.2)).recipe().keywords
        for text, x in ((ROVER, 2.2), (small, 1.1))
    ]
    for name in ("threshold", "radius", "barrier", "cell", "noise_ceiling"):
        assert settings[0][name] == pytest.approx(2 * settings[1][name], rel=0.1)


@pytest.mark.parametrize(
    ("old", "new", "flags", "message"),
    [
        ('"y"', '"z"', "", "only the model has joint 'y'; only the world has joint 'z'"),
        (
            '"y" type="slide"',
            '"y" type="hinge"',
            "",
            "joint 'y' is a slide joint in the model and a hinge",
        ),
        ('<position joint="y" kp="600" kv="155"', '<motor joint="y"', "", "whether actuator"),
        (
            '<geom type="sphere"',
            '<joint name="yaw"/><geom type="sphere"',
            "",
            "only the world has joint 'yaw'",
        ),
        ("", "", "--body cart", "--body must name a body or a site"),
        ("", "", "--goal 1 nan 0", "--goal must be three finite numbers"),
        ("", "", "--stride -1", "--stride must be positive"),
        ("", "", "--set lattice=0", "lattice must be above 0"),
        (
            "<worldbody>",
            '<asset><mesh file="gone.stl"/></asset><worldbody>',
            "",
            "no mesh file 'gone.stl'",
        ),
    ],
)
def test_scenes_that_do_not_fit_are_refused_with_the_difference(
    old, new, flags, message, tmp_path, cmax_command
):
    files = (
        "--model",
        SCENES / "rover.xml",
        "--world",
        write(tmp_path, ROVER.replace(old, new), "utf-16"),
    )
    code, _, err = cmax_command(
        "run", "scene", *files, "--body", "rover", "--goal", -1, -1, 0.2, *flags.split()
    )
    assert (code, err.count("\n")) == (2, 1)
    assert message in err


def test_a_point_is_where_mujoco_has_it_behind_every_kind_of_joint():
    model = mujoco.MjModel.from_xml_string("""<mujoco><worldbody>
        <body pos="1 0 0"><freejoint/><geom size=".1"/>
        <body pos="0 .2 0" euler="10 20 30"><joint type="ball" pos=".1 0 0"/><geom size=".1"/>
        <body pos="0 0 .3"><joint type="slide" axis="1 1 0" ref=".2"/>
        <joint pos="0 .1 0" axis="0 1 1" ref="20"/>
        <geom size=".1"/><site pos=".1 .2 .3"/></body></body></body></worldbody></mujoco>""")
    data = mujoco.MjData(model)
    data.qpos = qpos = np.random.default_rng(0).normal(size=model.nq)
    mujoco.mj_kinematics(model, data)
    np.testing.assert_allclose(
        locator(model, 3, model.site_pos[0])(jnp.array(qpos)), data.site_xpos[0], atol=1e-5
    )


def test_a_field_goes_round_a_barrier():
    field, goal = Field(np.zeros(2), 0.05, np.ones((41, 41))), jnp.array([1.8, 1.0])
    lengths = [
        field.read(
            field.distances(goal, jnp.array([[x, jnp.inf], [1.0, jnp.inf]]), 0.5, 1e3),
            jnp.array([0.2, 1.0]),
        )
        for x in (9.0, 1.0)
    ]
    round_the_disc = 2 * np.sqrt(0.8**2 - 0.25) + 0.5 * (np.pi - 2 * np.arccos(0.5 / 0.8))
    assert lengths == pytest.approx([1.6, round_the_disc], rel=0.08)
