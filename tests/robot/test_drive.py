import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains import arm, reach
from tests.robot.test_execute import AGENT, child, diary, events, fresh
from tests.robot.test_real_time import Walled
from tests.robot_files import mjcf, urdf, write

CORRIDOR = "drive", "tests.robot.corridor:domain"


def surprises(out):
    return [part.count("surprise") for part in out.split("Goal ")[1:] or [out]]


@pytest.mark.parametrize("stored", [True, False])
def test_goals_in_a_list_share_one_memory(stored, tmp_path, cmax_command):
    flags = "--adapter", "tests.robot.test_real_time:Walled", *(["--out", tmp_path] * stored)
    code, out, _ = cmax_command(
        *CORRIDOR, *flags, "--goal", "[[4, 0], [4, 3], [0, 3], [0, 0]]", "--goal", "[4, 0]"
    )
    assert (code, "Reached 5 of 5 goals" in out) == (0, True)
    assert (surprises(out)[0] > 0, surprises(out)[4]) == (True, 0)


def test_a_new_goal_retargets_the_saved_memory_and_a_list_continues(tmp_path, cmax_command):
    def drive(*flags, fault=()):
        return cmax_command(
            *CORRIDOR, "--command", shlex.join(child(tmp_path, *fault)), "--out", tmp_path, *flags
        )

    goals = "--goal", "[[0, 1], [4, 0], [5, 0]]"
    assert drive(*goals, fault=("crash", 3))[0] == 3
    code, out, _ = drive(*goals)
    assert (code, out.startswith("Goal 2 of 3"), "Reached 3 of 3" in out) == (0, True, True)
    assert drive()[0] == 0  # to the goal that the robot names
    assert json.loads((tmp_path / "place").read_text()) == [4, 0]
    memory = cx.load_memory(tmp_path / "memory.safetensors", AGENT, fresh())
    # The third move hit the wall, and its result was never read, so it was sent twice.
    assert memory.steps == len(diary(tmp_path, "move")) - 1
    assert [event["goal"] for event in events(tmp_path) if event["event"] == "start"][-2:] == [
        [5, 0],
        [4, 0],
    ]
    with pytest.raises(ValueError, match="different goal"):
        cx.execute(
            AGENT,
            Walled(),
            memory._replace(goal=-memory.goal),
            checkpoint=tmp_path / "memory.safetensors",
        )


@pytest.mark.parametrize("greeting", ["library 1.0 ready", '{"protocol": 2}'])
def test_a_bad_greeting_is_a_fault(greeting, cmax_command):
    command = shlex.join([sys.executable, "-c", f"print({greeting!r}); input()"])
    code, _, err = cmax_command(*CORRIDOR, "--command", command)
    assert (code, "fault: the robot" in err) == (3, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--goal [4,0]", "give either --command or --adapter"),
        ("--adapter a:B --goal 4,0", "--goal must be JSON"),
        ("--adapter a:B --goal [4,0,1]", "must be numbers of shape (2,)"),
        ("--adapter a:B --goal [[4,0],[1]]", "goal 2 of the list"),
        ("--adapter a:B --set expansion=3", "did you mean expansions?"),
        ("--adapter a:B", "cannot load a:B"),
    ],
)
def test_bad_flags_are_refused_before_the_robot_starts(flags, message, cmax_command):
    code, _, err = cmax_command(*CORRIDOR, *flags.split())
    assert (code, message in err) == (2, True), err


def test_readings_of_the_wrong_range_unit_or_joint_are_refused(tmp_path):
    coarse = arm.domain(
        write(tmp_path, urdf(shoulder='<limit lower="-6.28" upper="6.28"/>')), "tool"
    ).readings
    fine = reach.domain(write(tmp_path, mjcf()), "tool").readings
    held = reach.domain(write(tmp_path, mjcf()), "tool", hold=("shoulder=0.5",)).readings
    like = np.zeros(2, np.float32)
    assert fine.state({"finger": 9, "elbow": 1.5, "shoulder": -1}, like).tolist() == [-1, 1.5]
    for readings, reading, message in (
        (coarse, [(4.71 + np.pi) / (np.pi / 5) - 0.5, 5], "shoulder = 12"),
        (coarse, [18, 8.6], r"shoulder = 18, .* \(in bins\)"),
        (fine, [0.3, 8.6], "elbow = 8.6"),
        (fine, {"shoulder": 0, "wrist": 0}, "has no elbow; it has shoulder, wrist"),
        (held, {"shoulder": 0, "elbow": 0}, "shoulder = 0, but the model has it from 0.4"),
    ):
        with pytest.raises(ValueError, match=message):
            readings.state(reading, like[: len(readings.names)])


@pytest.mark.parametrize("limit", [9, -1])
def test_a_robot_by_name_gets_targets_by_name_or_is_stopped_before_any_move(limit, tmp_path):
    script = f"""
import sys
sys.path.append({str(Path(__file__).parents[2] / "scripts" / "robots")!r})
from serve import serve
class Follower:
    wants_targets, at = True, dict(y=0, x=0)
    def observe(self): return self.at
    def move(self, action, target): self.at = target
    def stop(self): pass
serve(Follower)
"""
    readings = cx.Readings(names=["x", "y"], low=[-9, -9], high=[9, limit])
    with cx.ProcessRobot([sys.executable, "-c", script]) as robot:
        try:
            report = cx.execute(AGENT, robot, fresh(), readings=readings)
        except cx.RobotFault as fault:
            report = fault.report
        assert (report.steps, robot.observe()["x"]) == ((4, 4) if limit > 0 else (0, 0))


@pytest.mark.slow
def test_old_wrong_moves_are_forgotten_on_request(tmp_path, cmax_command):
    def drive(*flags):
        robot = "--adapter", "tests.robot.test_real_time:Walled", "--goal", "[4, 0]"
        code, out, err = cmax_command(*CORRIDOR, *robot, "--out", tmp_path, *flags)
        return out.count("surprise") if code == 0 else err

    assert "needs a memory under --out" in drive("--forget-older-than", 0)
    first = drive()
    assert [drive("--forget-older-than", age) for age in (1000, 0)] == [0, first]
    assert first > 0
