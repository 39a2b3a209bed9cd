"""Timeouts, locks, the journal and the log."""

import contextlib
import errno
import itertools
import json
import os
import random
import shlex
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import chex
import jax.numpy as jnp
import pytest

import cmax_jax as cx
from tests.robot.test_execute import (
    AGENT,
    ROOT,
    assert_no_process_is_left,
    child,
    diary,
    events,
    fresh,
    run,
)


class Walled:
    def __init__(self):
        self.at, self.calls = [0, 0], []

    def observe(self):
        return self.at

    def move(self, action):
        self.calls.append("move")
        x, y = self.at[0] + [1, -1, 0, 0][action], self.at[1] + [0, 0, 1, -1][action]
        self.at = self.at if x == 2 and abs(y) <= 1 else [x, y]

    def stop(self):
        self.calls.append("stop")


class Polling(Walled):
    swallows = Exception

    def move(self, action):
        while "stop" not in self.calls:
            with contextlib.suppress(self.swallows):
                time.sleep(0.01)


class Stubborn(Polling):
    swallows = BaseException

    def move(self, action):
        with contextlib.suppress(BaseException):
            super().move(action)
        self.move(action) if "stop" not in self.calls else None


class Sleeping(Walled):
    def move(self, action):
        time.sleep(2)
        self.calls.append("late move")


@pytest.mark.parametrize("place", ["main", "thread", "without signals"])
@pytest.mark.parametrize("kind", [Polling, Stubborn, Sleeping])
def test_a_timeout_stops_any_robot_anywhere(kind, place, monkeypatch):
    robot = kind()
    if place == "without signals":
        for name in ("SIGALRM", "SIGURG", "setitimer", "pthread_kill"):
            monkeypatch.delattr(signal, name)

    def drive():
        return cx.execute(AGENT, robot, fresh(), timeout=0.1)

    with (
        pytest.raises(cx.RobotFault, match="did not finish move") as raised,
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(drive).result() if place == "thread" else drive()
    time.sleep(2.1 * (kind is Sleeping and place == "thread"))
    assert (type(raised.value.__cause__), {*robot.calls}) == (TimeoutError, {"stop"})


def test_the_callers_alarm_survives_a_run_with_timeouts():
    before = signal.signal(signal.SIGALRM, print)
    signal.alarm(1000)
    status = cx.execute(AGENT, Walled(), fresh(), timeout=5).status
    left, handler = signal.alarm(0), signal.signal(signal.SIGALRM, before)
    assert (status, left > 0, handler) == (cx.Status.GOAL, True, print)


def test_latency_runs_until_the_move_is_sent():
    report = cx.execute(
        AGENT, Walled(), fresh(), callback=lambda _: time.sleep(0.02), deadline=0.02
    )
    assert report.missed_deadlines >= report.steps == (report.latencies[:-1] >= 0.02).sum()


def test_a_checkpoint_has_every_move_before_it_is_sent_whenever_it_was_last_written(
    tmp_path, monkeypatch
):
    path, expected = tmp_path / "m", []
    robot, memory = Walled(), fresh()
    while robot.at != [4, 0]:
        state = jnp.array(robot.at, float)
        action, memory, info = AGENT.act(memory, state)
        expected.append(memory)
        robot.move(int(action))
        memory, _ = AGENT.observe(
            memory, state, action, jnp.array(robot.at, float), predicted=info.predicted
        )
    for seconds in (1e9, 0):
        monkeypatch.setattr("cmax_jax._robot.checkpoint._SAVE_SECONDS", seconds)
        loaded = []
        cx.execute(
            AGENT,
            Walled(),
            fresh(),
            checkpoint=path,
            callback=lambda _, to=loaded: to.append(cx.load_memory(path, AGENT, fresh())),
        )
        chex.assert_trees_all_equal(loaded, expected)
        assert [file.name for file in tmp_path.glob("m*")] == ["m"]
        path.unlink()


def test_a_checkpoints_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    synced, sync = [], os.fsync
    monkeypatch.setattr(
        os,
        "fsync",
        lambda fd: synced.append((os.fstat(fd).st_ino, (tmp_path / "m").exists())) or sync(fd),
    )
    cx.save_memory(tmp_path / "m", AGENT, fresh())
    assert synced[-1] == (tmp_path.stat().st_ino, True)


def test_a_full_disk_leaves_no_torn_line_and_neither_does_a_power_cut(tmp_path, monkeypatch):
    robot, write, log = Walled(), os.write, tmp_path / "steps.jsonl"

    def filling(descriptor, line):
        if len(robot.calls) == 2 and line.startswith(b'{"event": "step"'):
            write(descriptor, line[:20])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(descriptor, line)

    monkeypatch.setattr(os, "write", filling)
    with pytest.raises(cx.RobotFault, match="No space left"):
        cx.execute(AGENT, robot, fresh(), log=log)
    assert (robot.calls, len(events(tmp_path))) == (["move", "move", "stop"], 4)
    log.write_bytes(log.read_bytes() + b'{"event": "st')
    cx.execute(AGENT, Walled(), fresh(), log=log, max_steps=0)
    assert [event["event"] for event in events(tmp_path)[3:]] == ["end", "start", "end"]


def drive_command(folder, robot, *flags):
    words = "-m", "cmax_jax", "drive", "tests.robot.corridor:domain", "--out", folder
    return [sys.executable, *words, "--command", shlex.join(robot), *flags]


def test_a_second_driver_is_refused_before_it_starts_its_robot(tmp_path):
    second = []

    def intrude(step):
        command = drive_command(tmp_path, child(tmp_path))
        second.append(subprocess.run(command, cwd=ROOT, capture_output=True, text=True))

    run(tmp_path, max_steps=1, callback=intrude)
    assert (second[0].returncode, "in use by another driver" in second[0].stderr) == (2, True)
    assert len(diary(tmp_path, "pid")) == 1


def test_a_crash_is_named_although_a_child_holds_the_output(tmp_path):
    with (
        cx.ProcessRobot(child(tmp_path, "orphan", 1), timeout=300) as robot,
        pytest.raises(cx.RobotFault, match=r"exit code 7\) before sending a reply"),
    ):
        cx.execute(AGENT, robot, fresh())
    assert_no_process_is_left(tmp_path)


@pytest.mark.slow
def test_a_driver_killed_at_random_moments_loses_no_wrong_move_that_it_acted_on(tmp_path):
    """`make test-all` kills it 50 times."""
    moments = random.Random(0)
    checked = 0
    goals = json.dumps([[4, 0], [4, 3], [0, 3], [0, 0]] * 250)
    for number in range(int(os.environ.get("CMAX_TEST_KILLS", 4))):
        (folder := tmp_path / str(number)).mkdir()
        command = drive_command(folder, child(folder), "--goal", goals)
        with subprocess.Popen(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as driver:
            for _ in range(moments.randrange(4, 30)):
                assert driver.stdout.readline()
            time.sleep(moments.uniform(0, 0.003))
            driver.kill()
        assert_no_process_is_left(folder)
        assert events(folder)
        memory = cx.load_memory(folder / "memory.safetensors", AGENT, fresh())
        robot = Walled()
        moves = []
        for line in diary(folder, "move"):
            moves.append((robot.at, int(line.split()[1])))
            robot.move(moves[-1][1])
        # The robot's own diary says which moves it was sent after a bump.
        for (at, action), (following, _) in itertools.pairwise(moves):
            if at == following:
                assert AGENT.is_wrong(memory, jnp.array(at, float))[action]
                checked += 1
    assert checked
