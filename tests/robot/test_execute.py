import itertools
import json
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import chex
import jax
import psutil
import pytest

import cmax_jax as cx
from tests.robot import corridor

ROOT = Path(__file__).parents[2]
DOMAIN = corridor.domain()
AGENT = DOMAIN.recipe()()


def fresh():
    return AGENT.init(*DOMAIN.make_trial(0)[:4])


def child(folder, *fault):
    return [
        sys.executable,
        str(Path(__file__).with_name("child.py")),
        str(folder),
        *map(str, fault),
    ]


def diary(folder, kind=""):
    return [line for line in (folder / "diary").read_text().splitlines() if line.startswith(kind)]


def events(folder):
    return [json.loads(line) for line in (folder / "steps.jsonl").read_text().splitlines()]


def run(folder, *fault, **keywords):
    files = {"checkpoint": folder / "memory.safetensors", "log": folder / "steps.jsonl"}
    with cx.ProcessRobot(child(folder, *fault), timeout=1 if fault else 30) as robot:
        return cx.execute(AGENT, robot, fresh(), **files | keywords)


def driver(folder, *flags):
    command = [
        sys.executable,
        ROOT / "scripts" / "drive.py",
        "--domain",
        "tests.robot.corridor:domain",
    ]
    return subprocess.run(
        [*command, "--out", folder, *flags], cwd=ROOT, capture_output=True, text=True, timeout=200
    )


def assert_no_process_is_left(folder):
    for line in diary(folder, "pid"):
        try:
            process = psutil.Process(int(line.split()[1]))
            assert process.status() == psutil.STATUS_ZOMBIE or process.wait(5) is None
        except psutil.NoSuchProcess:
            continue


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    compilations, seen = [], []

    def listen(event, *_, **__):
        compilations.extend([event] if "compile" in event else [])

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    report = run(
        folder, deadline=1e-9, callback=lambda step: seen.append((step, len(compilations)))
    )
    jax.monitoring.unregister_event_duration_listener(listen)
    return folder, report, seen, len(compilations)


def test_a_noisy_robot_is_driven_as_a_python_loop_would_without_compiling_on_the_way(unbroken):
    folder, report, seen, compilations = unbroken
    assert (report.status, report.steps) == (cx.Status.GOAL, len(seen))
    assert report.missed_deadlines == len(report.latencies) == report.steps + 1
    assert seen[0][1] == compilations > 0
    assert diary(folder)[-1] == "stop"
    steps = [step for step, _ in seen]
    assert any(step.surprised for step in steps)
    assert [event["action"] for event in events(folder)[1:-1]] == [step.action for step in steps]

    memory = fresh()
    for step, following in itertools.pairwise(steps):
        action, memory, _ = AGENT.act(memory, step.state)
        assert action == step.action
        memory, _ = AGENT.observe(memory, step.state, action, following.state)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("slow", "did not send a reply to observe within 1 s"),
        ("hang", "did not send a reply to observe within 1 s"),
        ("crash", "exit code 7"),
        ("garbage", "not json"),
        ("error", "encoder unplugged"),
        ("nan", "is not finite"),
        ("shape", "must be numbers of shape"),
        ("text", "must be numbers of shape"),
        ("callback", "ZeroDivisionError"),
    ],
)
def test_a_fault_stops_the_robot_and_loses_nothing(tmp_path, unbroken, fault, message):
    with pytest.raises(cx.RobotFault, match=message) as raised:
        run(tmp_path, fault, 1, callback=lambda step: fault == "callback" and 1 / (1 - step.number))
    assert diary(tmp_path, "move") == ["move 0"]
    assert diary(tmp_path)[-1] == ("move 0" if fault == "crash" else "stop")
    assert_no_process_is_left(tmp_path)
    assert message in events(tmp_path)[-1]["fault"]
    saved = cx.load_memory(tmp_path / "memory.safetensors", AGENT, fresh())
    chex.assert_trees_all_equal(saved, raised.value.report.memory)
    assert saved.learnt.response.counts.sum() == 0

    run(tmp_path)
    assert diary(tmp_path, "move") == diary(unbroken[0], "move")


@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
@pytest.mark.slow
def test_a_killed_driver_stops_the_robot_and_resumes_with_the_same_moves(
    tmp_path, unbroken, name, code
):
    result = driver(tmp_path, "--command", shlex.join(child(tmp_path, name, 4)))
    assert result.returncode == code
    assert code < 0 or f"stopped by {name}" in result.stderr
    assert_no_process_is_left(tmp_path)
    assert (len(diary(tmp_path, "move")), diary(tmp_path)[-1]) == (4, "stop")

    report = run(tmp_path)
    assert diary(tmp_path, "move") == diary(unbroken[0], "move")
    chex.assert_trees_all_equal(report.memory, unbroken[1].memory)


def test_a_move_that_failed_ends_the_run_and_is_avoided_in_the_next(tmp_path):
    report = run(tmp_path, "fall", 1)
    assert (report.status, report.steps) == (cx.Status.FAILED, 2)
    assert diary(tmp_path)[1:4] == ["move 0", "move 0", "stop"]
    assert (events(tmp_path)[-1]["status"], events(tmp_path)[-1]["fault"]) == ("failed", None)
    assert run(tmp_path).status == cx.Status.GOAL
    assert diary(tmp_path, "move")[2] != "move 0"


def test_a_robot_that_was_carried_between_runs_teaches_nothing_false(tmp_path):
    with pytest.raises(cx.RobotFault):
        run(tmp_path, "crash", 1)
    (tmp_path / "place").write_text("[3, 3]")
    assert run(tmp_path).memory.learnt.response.counts.sum() == 0


def test_the_driver_reports_a_fault(tmp_path):
    result = driver(tmp_path, "--command", shlex.join(child(tmp_path, "nan", 2)))
    assert result.returncode == 3
    assert "not finite" in result.stderr
    assert "Traceback" not in result.stderr


class Statue:
    goal = (4, 0)

    def observe(self):
        return [0, 0]

    def move(self, action):
        import time

        time.sleep(600)

    def stop(self):
        print("stopped")


def test_a_dry_run_plans_without_moving_or_saving(tmp_path):
    result = driver(tmp_path, "--robot", "tests.robot.test_execute:Statue", "--dry-run")
    assert (result.returncode, "0: action 0, value 4.0; plan" in result.stdout) == (0, True)
    assert not (tmp_path / "memory.safetensors").exists()


def test_the_driver_continues_with_the_preset_of_its_saved_memory(tmp_path):
    deep, path = DOMAIN.recipe("cmax", "deep")(), tmp_path / "memory.safetensors"
    cx.save_memory(path, deep, deep.init(*DOMAIN.make_trial(0)[:4]))
    drive = runpy.run_path(ROOT / "scripts" / "drive.py")["drive"]
    names = "tests.robot.corridor:domain", "tests.robot.test_execute:Statue"
    assert drive(*names, out=tmp_path, dry_run=True) == 0
    with pytest.raises(ValueError, match="expansions is 3 there and 2 here"):
        drive(*names, out=tmp_path, dry_run=True, preset="plain")


def test_a_robot_in_this_process_times_out_too(capsys):
    with pytest.raises(cx.RobotFault, match="did not finish move within"):
        cx.execute(AGENT, Statue(), fresh(), timeout=0.1)
    assert capsys.readouterr().out == "stopped\n"
    assert cx.execute(AGENT, Statue(), fresh(), max_steps=0).status == cx.Status.STEP_LIMIT
