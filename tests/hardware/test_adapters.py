"""`make hardware` runs these against an installed wheel, in a network that has only loopback."""

import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import mujoco
import numpy as np
import psutil
import pytest

from cmax_domains.adapters import Franka

franky_sim = pytest.importorskip("franky_sim")
if [name for name, link in psutil.net_if_stats().items() if link.isup] != ["lo"]:
    pytest.skip("needs a network namespace with only loopback", allow_module_level=True)

ROBOTS = Path(__file__).parents[2] / "scripts" / "robots"
ASSETS = Path(franky_sim.__file__).with_name("assets")
HOME = [0, -0.785, 0, -2.356, 0, 1.571, 0.785]
PILLAR = {"pos": [0.55, 0, 0.25], "size": [0.05, 0.05, 0.25]}
DEAD = "fr3_joint3"
FRANKA = "Franka", {"host": "127.0.0.1", "realtime": False, "dynamics": 0.4, "stale": 2}
TOPIC = "Ros2", {"speed": 1.0, "stale": 1}
ACTION = "Ros2", {"speed": 1.0, "stale": 1}
ADAPTERS = {"franka": FRANKA, "topic": TOPIC, "action": ACTION}


@pytest.fixture(scope="session")
def control_msgs(tmp_path_factory):
    """The folder in which that package has been built."""
    folder, tools = tmp_path_factory.mktemp("control_msgs"), Path(sys.executable).parent
    source = Path(__file__).with_name("action_package")
    paths = {"AMENT_PREFIX_PATH": sys.prefix, "PATH": f"{tools}:{os.environ['PATH']}"}
    for words in (
        ["-S", source, "-B", "build", f"-DCMAKE_INSTALL_PREFIX={folder}"],
        ["--build", "build", "--target", "install"],
    ):
        subprocess.run(["cmake", *words], cwd=folder, env=os.environ | paths, check=True)
    return folder


@pytest.fixture
def adapter(request, monkeypatch):
    if request.param == "action":
        lib = request.getfixturevalue("control_msgs") / "lib"
        monkeypatch.setenv("LD_LIBRARY_PATH", str(lib), prepend=":")
        monkeypatch.setenv("PYTHONPATH", str(next(lib.glob("python*/*-packages"))), prepend=":")
    return ADAPTERS[request.param]


def scene(path, *boxes):
    spec = mujoco.MjSpec.from_file(str(ASSETS / "fr3.xml"))
    spec.meshdir = str(ASSETS / "meshes")
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[2, 2, 0.1])
    for box in boxes:
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, **box)
    spec.compile()
    path.write_text(spec.to_xml())
    return path


@contextlib.contextmanager
def simulator(script, *words):
    command = [sys.executable, ROBOTS / script, *map(str, words)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert "ready\n" in iter(child.stdout.readline, "")
            yield child
        finally:
            child.kill()


def arm_for(adapter, folder):
    if adapter is FRANKA:
        return simulator("franka_sim.py")
    flags = ["--action"] * (adapter is ACTION)
    return simulator("ros2_arm.py", scene(folder / "world.xml", PILLAR), *flags, "--start", *HOME)


def driver(folder, adapter, goals):
    name, options = adapter
    command = [
        Path(sys.executable).with_name("cmax"),
        "drive",
        "reach",
        "--tip",
        "hand",
        "--out",
        "out",
    ]
    command += ["--robot", scene(folder / "model.xml"), "--goal", json.dumps(goals)]
    command += ["--timeout", "40"] * (adapter is FRANKA)  # its simulator lags behind real time
    command += ["--hold", "finger_joint1=0", "--hold", "finger_joint2=0"]  # the keyframe's are open
    command += [
        "--adapter",
        f"cmax_domains.adapters:{name}",
        "--adapter-options",
        json.dumps(options),
    ]
    return subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def goals_on_alternate_sides():
    random = np.random.default_rng(0)
    points = random.uniform([0.3, 0.2, 0.25], [0.55, 0.4, 0.55], (10, 3))
    return (points * [[1, (-1) ** number, 1] for number in range(10)]).round(3).tolist()


@pytest.mark.parametrize("adapter", ADAPTERS, indirect=True)
def test_ten_goals_with_one_memory_and_a_joint_that_dies(tmp_path, adapter):
    goals, text = goals_on_alternate_sides(), ""
    with arm_for(adapter, tmp_path) as robot, driver(tmp_path, adapter, goals) as process:
        # The pillar would pry the fingers open, and a held joint that moves is a fault.
        if adapter is not FRANKA:
            print("finger_joint1", "finger_joint2", sep="\n", file=robot.stdin, flush=True)
        for line in process.stdout:
            text += line
            if line.startswith("Goal 3 of"):
                print(DEAD, file=robot.stdin, flush=True)
    print(re.sub(r"\d+: action.*\n", "", text), text.count("surprise"), "wrong moves")
    assert int(re.search(r"Reached (\d+) of 10", text)[1]) >= 9

    runs, model = [], mujoco.MjModel.from_xml_path(str(tmp_path / "model.xml"))
    for event in map(json.loads, (tmp_path / "out" / "steps.jsonl").read_text().splitlines()):
        runs += [[]] * (event["event"] == "start")
        runs[-1] += [event] * (event["event"] == "step")
    data = mujoco.MjData(model)
    arrived = 0
    for goal, following in zip(goals, runs[1:], strict=False):
        data.qpos[:7] = following[0]["state"]
        mujoco.mj_kinematics(model, data)
        arrived += np.linalg.norm(data.body("hand").xpos - goal) < 0.042
    assert arrived >= 8
    later = [step for run in runs[3:] for step in run]
    assert np.ptp([step["state"][2] for step in later]) < 0.01
    assert later[-1]["number"] > sum(map(len, runs[:9])) - 1
    refused = [
        a["action"] // 2 for run in runs for a, b in itertools.pairwise(run) if b["surprised"]
    ]
    assert 2 in refused
    assert adapter is FRANKA or {*refused} - {2}, "the pillar was never met"


@pytest.mark.parametrize(
    ("adapter", "trouble"),
    [("topic", "mute"), ("action", "freeze"), ("franka", "stopped")],
    indirect=["adapter"],
)
def test_stale_readings_are_a_fault(tmp_path, adapter, trouble):
    with (
        arm_for(adapter, tmp_path) as robot,
        driver(tmp_path, adapter, goals_on_alternate_sides()) as process,
    ):
        assert any(line.startswith("1: action") for line in iter(process.stdout.readline, ""))
        if adapter is FRANKA:
            robot.send_signal(signal.SIGSTOP)
        else:
            print(trouble, file=robot.stdin, flush=True)
        text = process.communicate(timeout=60)[0]
    assert (process.returncode, "fault" in text, "3: action" in text) == (3, True, False), text
    assert adapter is FRANKA or "no fresh reading" in text


@pytest.mark.parametrize("adapter", ["topic", "action"], indirect=True)
def test_a_protective_stop_is_a_fault_and_its_release_moves_nothing(tmp_path, adapter):
    def where(*orders):
        print(*orders, "where", sep="\n", file=robot.stdin, flush=True)
        return json.loads(robot.stdout.readline())

    with (
        arm_for(adapter, tmp_path) as robot,
        driver(tmp_path, adapter, goals_on_alternate_sides()) as process,
    ):
        assert any(line.startswith("1: action") for line in iter(process.stdout.readline, ""))
        time.sleep(0.1)
        halted = where("halt")
        text = process.communicate(timeout=60)[0]
        where("release")
        time.sleep(1)
        assert where() == pytest.approx(halted, abs=0.005)
    assert (process.returncode, "protective stop" in text, "surprise" in text) == (3, True, False)


@pytest.mark.parametrize("adapter", ADAPTERS, indirect=True)
def test_a_stop_from_another_thread_ends_a_slow_move_part_way(tmp_path, adapter):
    options = adapter[1] | ({"prefix": "fr3_joint"} if adapter is FRANKA else {})
    script = f"""
import threading, time
from cmax_domains import adapters
arm = adapters.{adapter[0]}(**{options})
arm.start_run(dict(fr3_joint1=dict(speed=0.1)))
start = arm.observe()["fr3_joint1"]

def stop_on_the_way():
    while abs(arm._last.get("fr3_joint1", start) - start) < 0.03:
        time.sleep(0.05)
    arm.stop()

threading.Thread(target=stop_on_the_way, daemon=True).start()
try:
    arm.move(0, dict(fr3_joint1=start + 0.6))
except RuntimeError as error:
    assert "told to stop" in str(error), error
time.sleep(2)
first = arm.observe()["fr3_joint1"]
time.sleep(1)
print(first - start, arm.observe()["fr3_joint1"] - first)
"""
    with arm_for(adapter, tmp_path):
        output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    moved, drifted = map(float, output.split()[-2:])
    assert (0.01 < moved < 0.25, abs(drifted) < 0.005) == (True, True), output


@pytest.mark.parametrize(("dynamics", "speed"), [(0.1, 9), (0.3, 9), (1, 9), (0.3, 0.3)])
def test_the_frankas_tool_stays_on_the_straight_line_between_joint_positions(
    tmp_path, dynamics, speed
):
    model = mujoco.MjModel.from_xml_path(str(scene(tmp_path / "model.xml")))
    data, names = mujoco.MjData(model), [f"fr3_joint{n}" for n in range(1, 8)]

    def tool(joints):
        data.qpos[:7] = joints
        mujoco.mj_kinematics(model, data)
        return data.body("hand").xpos + data.body("hand").xmat[2::3] * 0.1034

    def furthest(path, start, end):
        """In millimetres, from the tool's path on the line, which is taken as 200 chords."""
        line = np.array([tool(joints) for joints in np.linspace(start, end, 201)])
        chords, offsets = np.diff(line, axis=0), np.array([*map(tool, path)])[:, None] - line[:-1]
        along = ((offsets * chords).sum(-1) / (chords**2).sum(-1)).clip(0, 1)
        return 1e3 * np.linalg.norm(offsets - along[..., None] * chords, axis=-1).min(1).max()

    changes = [*np.random.default_rng(0).uniform(-0.3, 0.3, (3, 7))]
    changes += [[0.3, 0.1, 0, 0.01, 0, 1e-3, 0], [2e-4, -0.03, 2e-3, 0.1, 0, 0, 0.3]]
    options = FRANKA[1] | {"prefix": "fr3_joint", "dynamics": dynamics}
    with simulator("franka_sim.py") as robot:

        def path():
            print("path", file=robot.stdin, flush=True)
            return np.array(json.loads(robot.stdout.readline()))

        arm, errors = Franka(**options), []
        arm.start_run(
            {name: {"stride": 0.31, "resolution": 1e-4, "speed": speed} for name in names}
        )
        home = np.array([*arm.observe().values()])
        for target in [home + there * np.array(by) for by in changes for there in (1, 0)]:
            start = np.array([*arm.observe().values()])  # the planner's line begins at the reading
            path()
            arm.move(0, dict(zip(names, target, strict=True)))
            passed = path()
            assert len(passed) > 20
            assert passed[-1, 0] == pytest.approx(target, abs=1e-3)
            commands = passed[(passed[:, 0] != passed[0, 0]).any(1), 0]  # not the last move's
            errors.append([furthest(each, start, target) for each in (commands, passed[:, 1])])
        del arm
    commanded, true = np.max(errors, axis=0)
    print(f"millimetres off the line: {commanded:.2f} as commanded, {true:.2f} in truth")
    assert max(commanded, true) < 0.5


@pytest.mark.parametrize("adapter", ["topic", "action"], indirect=True)
def test_an_arm_at_a_twentieth_of_its_speed_arrives(tmp_path, adapter):
    script = f"""
from cmax_domains import adapters
arm = adapters.Ros2(**{adapter[1] | {"speed": 0.3}})
start = arm.observe()["fr3_joint1"]
arm.move(0, dict(fr3_joint1=start + 0.15))
print(arm.observe()["fr3_joint1"] - start)
"""
    with arm_for(adapter, tmp_path) as robot:
        print(0.05, file=robot.stdin, flush=True)
        output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    assert float(output.split()[-1]) == pytest.approx(0.15, abs=0.003)


@pytest.mark.parametrize("adapter", ["action"], indirect=True)
def test_a_pause_is_waited_for_and_an_onlooker_is_no_controller(tmp_path, adapter):
    script = f"""
import pytest, rclpy
from trajectory_msgs.msg import JointTrajectory
from cmax_domains import adapters
rclpy.init()
echo = rclpy.create_node("_ros2cli_1")
echo.create_subscription(JointTrajectory, "/watched", print, 10)
with pytest.raises(ConnectionError, match="nothing listens on /watched"):
    adapters.Ros2(trajectories="/watched", startup=5)
arm = adapters.Ros2(**{adapter[1]}, pause=30)
start = arm.observe()["fr3_joint1"]
print("moving", flush=True)
arm.move(0, dict(fr3_joint1=start + 0.15))
print(arm.observe()["fr3_joint1"] - start)
"""
    with arm_for(adapter, tmp_path) as robot:
        print(0, file=robot.stdin, flush=True)
        command = [sys.executable, "-c", script]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            assert "moving\n" in iter(process.stdout.readline, "")
            time.sleep(4)
            print(1, file=robot.stdin, flush=True)
            output = process.communicate(timeout=60)[0]
    assert float(output.split()[-1]) == pytest.approx(0.15, abs=0.003)
