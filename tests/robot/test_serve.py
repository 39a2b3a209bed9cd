"""The robot's side of the protocol stops its robot, whatever the robot is doing."""

import contextlib
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cmax_jax as cx
from tests.robot.two_joints import AGENT, fresh, readings

ROBOT = f"""
import ctypes, json, os, signal, sys, threading, time
sys.path.append({str(Path(__file__).parents[2] / "scripts" / "robots")!r})
from serve import serve

def note(text):
    with open(sys.argv[1], "a") as diary:
        print(text, file=diary)

class Robot:
    wants_targets, at, stopped = True, [0, 0], False

    def start_run(self, limits):
        note(json.dumps(limits))

    def observe(self):
        return self.at

    def move(self, action, target):
        note("move")
        self.at, hang = target, sys.argv[2]
        print("moving", file=sys.stderr, flush=True)
        if hang == "sleeps":
            time.sleep(600)
        if hang == "native":  # no handler runs, and no signal ends the wait
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            ctypes.CDLL(None).sleep(600)
        while hang == "swallows" and not self.stopped:
            try:
                time.sleep(0.01)
            except BaseException:
                pass

    def stop(self):
        self.stopped = True
        note("stop" if threading.current_thread() is threading.main_thread() else "stop elsewhere")

serve(Robot)
"""
MOVE = {"id": 1, "request": "move", "action": 0, "target": [0, 0]}


def command(diary, hang):
    return [sys.executable, "-c", ROBOT, str(diary), hang]


@contextlib.contextmanager
def hanging(diary, hang):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command(diary, hang), text=True, **pipes) as robot:
        try:
            print(json.dumps(MOVE), file=robot.stdin, flush=True)
            assert robot.stderr.readline() == "moving\n"
            yield robot
        finally:
            robot.kill()


@pytest.mark.parametrize(
    ("hang", "ending"),
    [
        *(("sleeps", ending) for ending in ("input", "SIGTERM", "malformed", "broken pipe")),
        ("native", "SIGTERM"),
        ("swallows", "input"),
    ],
)
def test_a_robot_whose_move_hangs_stops_and_exits(hang, ending, tmp_path):
    with hanging(tmp_path / "diary", hang) as robot:
        if ending == "SIGTERM":
            robot.send_signal(signal.SIGTERM)
        elif ending == "malformed":
            print("[1, 2", file=robot.stdin, flush=True)
        else:
            robot.stdout.close() if ending == "broken pipe" else None
            robot.stdin.close()
        robot.wait(30)
        assert ending != "malformed" or "must be a JSON object" in robot.stderr.read()
    first_stop = "stop" if hang == "sleeps" else "stop elsewhere"
    assert (tmp_path / "diary").read_text().splitlines()[:2] == ["move", first_stop]


@pytest.mark.parametrize("hang", ["sleeps", "swallows"])
def test_a_stop_fails_the_moves_before_it_and_the_robot_goes_on_serving(hang, tmp_path):
    with hanging(tmp_path / "diary", hang) as robot:
        for request in (MOVE | {"id": 2}, {"id": 3, "request": "stop"}):
            print(json.dumps(request), file=robot.stdin, flush=True)
        replies = [json.loads(robot.stdout.readline()) for _ in range(4)][1:]
        assert {reply["id"]: "error" in reply for reply in replies} == {1: True, 2: True, 3: False}
        print('{"id": 4, "request": "observe"}', file=robot.stdin, flush=True)
        assert json.loads(robot.stdout.readline()) == {"id": 4, "state": [0, 0]}
    assert (tmp_path / "diary").read_text().count("move") == 1


def test_the_drivers_timeout_stops_a_robot_that_is_stuck_in_native_code(tmp_path):
    with (
        cx.ProcessRobot(command(tmp_path / "diary", "native"), timeout=30) as robot,
        pytest.raises(cx.RobotFault, match="did not finish move"),
    ):
        cx.execute(AGENT, robot, fresh([0.3, 0]), timeout=1)
    assert (tmp_path / "diary").read_text().splitlines()[:3] == ["{}", "move", "stop elsewhere"]


def test_a_served_robot_is_told_its_limits(tmp_path):
    checks = readings(endless=["j1"], limits={"j2": (-1, float("inf"))})
    with cx.ProcessRobot(command(tmp_path / "diary", "never")) as robot:
        assert cx.execute(AGENT, robot, fresh([0.3, 0]), readings=checks).steps == 2
    assert json.loads((tmp_path / "diary").read_text().splitlines()[0]) == {
        "j1": {"stride": 0.15, "speed": 1.0, "endless": True},
        "j2": {"stride": 0.15, "speed": 0.7, "low": -1},
    }


def test_a_robot_that_does_not_ask_for_limits_gets_the_first_protocol_exactly():
    script = """
import json, sys
print('{"protocol": 1, "targets": true}', flush=True)
at = [0, 0]
for asked in map(json.loads, sys.stdin):
    assert asked.keys() <= {"id", "request", "action", "target"}
    at = asked.get("target", at)
    print(json.dumps({"id": asked["id"], "state": at}), flush=True)
"""
    with cx.ProcessRobot([sys.executable, "-c", script]) as robot:
        assert cx.execute(AGENT, robot, fresh([0.3, 0]), readings=readings()).steps == 2
