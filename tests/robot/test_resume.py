"""A checkpoint is refused, with the cause, when it was saved for another task or robot."""

import functools
import shutil
import warnings

import jax.numpy as jnp
import pytest
import safetensors.numpy

import cmax_jax as cx
from cmax_domains import arm, motion, reach
from cmax_domains._robots import fingerprints
from cmax_domains.motion.task import EXAMPLE
from cmax_domains.scene.files import read_scene
from cmax_jax._agents.agent import core_of
from cmax_jax._agents.history import Move
from cmax_jax._robot import differences
from cmax_jax._robot.resume import resumed
from tests.agents.test_chains import LEAPS
from tests.robot.test_saving import After, Before
from tests.robot_files import urdf, write
from tests.rooms import KEY

MODEL = cx.Model(
    2,
    lambda params, state, action: state + (2 * action - 1) * params[-1].astype(int),
    lambda goal, state: state == goal,
    lambda goal, state: abs(goal - state),
)


@functools.cache
def agent_for(length=None):
    return cx.Domain(
        model=MODEL,
        world_step=print,
        make_trial=print,
        presets={"plain": {"cmax": functools.partial(cx.cmax, MODEL, 1, capacity=8)}},
        fingerprint={"the link": [0, length]} if length else {},
    ).recipe("cmax", "plain")()


def without_fingerprint(path):
    with safetensors.safe_open(path, "numpy") as file:
        about = {k: v for k, v in file.metadata().items() if k != "fingerprint"}
    safetensors.numpy.save_file(safetensors.numpy.load_file(path), path, about)


def saved(path, agent, old=False):
    """With a move that went by 2, where its params said 1."""
    memory = agent.observe(agent.init(KEY, 0, 9, Before(1.0)), 0, 1, 2)[0]
    cx.save_memory(path, agent, memory)
    if old:
        without_fingerprint(path)
    return memory


@pytest.mark.parametrize(("length", "old"), [(None, False), (None, True), (0.5, False)])
def test_other_params_are_refused_with_the_difference(length, old, tmp_path):
    agent, path = agent_for(length), tmp_path / "m"
    saved(path, agent, old)
    with pytest.raises(ValueError, match=r"params/size is 1.0 there and 2.0 here\. Use the"):
        resumed(path, agent, agent.init(KEY, 0, 9, Before(2.0)), True, None)
    with pytest.raises(ValueError, match=r"goal is 9 there and 8 here\. Pass retarget=True"):
        resumed(path, agent, agent.init(KEY, 0, 8, Before(1.0)), False, None)


def test_an_old_file_of_a_robot_goes_on_under_the_present_params_with_a_warning(tmp_path):
    agent, path = agent_for(0.5), tmp_path / "m"
    assert agent.is_wrong(saved(path, agent, old=True), 0)[1]
    with pytest.warns(UserWarning, match="earlier release.*params/size is 1.0 there and 2.0 here"):
        memory, _ = resumed(path, agent, agent.init(KEY, 0, 9, Before(2.0)), False, None)
    assert (memory.params.size, memory.steps, agent.is_wrong(memory, 0)[1]) == (2, 1, False)


def test_params_that_a_file_lacks_take_the_present_values_in_silence(tmp_path):
    agent, path = agent_for(), tmp_path / "m"
    saved(path, agent, old=True)
    with warnings.catch_warnings(action="error"):
        memory, _ = resumed(path, agent, agent.init(KEY, 0, 9, After(3.0, 1.0)), False, None)
    assert (memory.params, memory.steps) == ((3, 1), 1)


def test_a_memory_is_refused_for_another_fingerprint_but_not_for_rounding(tmp_path):
    like = saved(path := tmp_path / "m", agent_for(0.5))
    for length in (0.5 + 2e-7, None):
        assert cx.load_memory(path, agent_for(length), like).steps == 1
    with pytest.raises(ValueError, match=r"another robot.*the link\[1\] is 0.5 there and 0.6 here"):
        cx.load_memory(path, agent_for(0.6), like)
    without_fingerprint(path)
    assert cx.load_memory(path, agent_for(0.6), like).steps == 1


def test_an_old_files_failed_proposal_bans_only_its_target(tmp_path):
    agent = cx.planner(LEAPS, expansions=1, capacity=8)
    memory, model, true = agent.init(KEY, 0, 9), core_of(agent).model, jnp.bool_(True)
    move = Move(*jnp.int32([0, 2, 0, 9]), true)
    by_its_number = model.key(move.state)[None], jnp.arange(3)[None] == 2, true[None]  # as it was
    history = memory.history._replace(failures=memory.history.failures.write(*by_its_number)[0])
    history = history.with_outcome(model, move, 0, true, False)
    cx.save_memory(tmp_path / "m", agent, memory._replace(history=history))
    without_fingerprint(tmp_path / "m")
    memory = cx.load_memory(tmp_path / "m", agent, memory)
    assert [agent.act(agent.retarget(memory, goal), 0)[0] == 2 for goal in (9, 8)] == [False, True]


def changes(first, second):
    return differences.of_fingerprints(first.fingerprint, second.fingerprint)


@pytest.mark.filterwarnings("ignore:the file gives the arm no shape")
@pytest.mark.parametrize("domain", [arm.domain, pytest.param(reach.domain, marks=pytest.mark.slow)])
def test_an_arms_fingerprint_changes_with_its_robot_and_not_with_its_file(domain, tmp_path):
    def built(name, text):
        return domain(write(tmp_path / name, {f"{name}.urdf": text}), "tool")

    first = built("first", urdf())
    resaved = urdf().replace("\n", "\r\n").replace("</robot>", "<!-- a note --></robot>")
    assert changes(first, built("resaved", resaved)) == ""
    assert "joint 'elbow'" in changes(first, built("edited", urdf().replace("0.4 0 0", "0.41 0 0")))


@pytest.mark.slow
def test_motions_fingerprint_has_its_robot_and_nothing_of_its_problem(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    files = {"robot": tmp_path / "arm.urdf", "srdf": tmp_path / "arm.srdf"}
    first, files = motion.domain(), files | {"scene": tmp_path / "scene.yaml"}
    start = first.make_trial(jnp.int32(0)).start
    ends = {"start": str((start + 0.01).tolist()), "goal": str(start.tolist())}
    assert changes(first, motion.domain(**files, **ends, hide=1.0, padding=0.001)) == ""
    text = files["robot"].read_text()
    files["robot"].write_text(text.replace('radius="0.0', 'radius="0.00', 1))
    assert "the shapes of" in changes(first, motion.domain(**files))


SCENE = """<mujoco><worldbody>
<geom name="wall" type="box" size=".1 .1 .1" pos="2 0 0"/>
<body name="cube" pos="1 0 0"><freejoint/><geom size=".04"/></body>
<body name="cart"><joint name="x" type="slide" axis="1 0 0" damping="5"/><geom size=".05"/></body>
</worldbody><actuator><position joint="x" kp="50"/></actuator></mujoco>"""


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('pos="1 0 0"', 'pos="1 1 0" euler="0 0 30"', None),
        ("</worldbody>", '<geom size="1" contype="0" conaffinity="0"/></worldbody>', None),
        ('pos="2 0 0"', 'pos="3 0 0"', "the shapes of 'world'[0] is 2.0 there and 3.0 here"),
        ('kp="50"', 'kp="60"', "gainprm"),
    ],
)
def test_a_scenes_fingerprint_leaves_out_its_start_and_its_looks(old, new, named, tmp_path):
    def of(text):
        facts = fingerprints.of_scene(read_scene(write(tmp_path, {"scene.xml": text}))[0])
        return cx.Domain(model=MODEL, world_step=print, make_trial=print, fingerprint=facts)

    found = changes(of(SCENE), of(SCENE.replace(old, new)))
    assert named in found if named else not found
