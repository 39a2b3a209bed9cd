"""A goal that the model shows to be impossible is refused before the robot moves."""

import dataclasses
import itertools
import runpy
import shlex
import sys
from pathlib import Path

import jax
import mujoco
import numpy as np
import pytest

from cmax_domains import door, icy_grid, maps, pick_place, pushing
from cmax_domains.pushing import physics
from tests.robot import corridor
from tests.robot.test_execute import child, diary

FENCED = f"{__name__}:fenced"


def fenced():
    def check_goal(params, goal):
        if goal[0] > 3:
            raise ValueError("it is behind the fence")

    return dataclasses.replace(corridor.domain(), check_goal=check_goal)


@pytest.mark.slow
def test_one_bad_goal_refuses_the_list_before_the_robot_is_started(cmax_command, tmp_path):
    drive = "drive", FENCED, "--command", shlex.join(child(tmp_path))
    code, _, err = cmax_command(*drive, "--goal", "[[1, 0], [5, 0], [0, 1]]")
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert err.strip() == (
        "cmax: the goal [5.0, 0.0] (goal 2 of the list) was refused, and the robot has not moved: "
        "it is behind the fence"
    )
    assert cmax_command(*drive, "--goal", "[[1, 0], [1, 1]]")[0] == 0
    assert len(diary(tmp_path, "move")) == 2


def test_a_goal_that_the_robot_names_is_checked_too(cmax_command, tmp_path):
    code, _, err = cmax_command("drive", FENCED, "--command", shlex.join(child(tmp_path)))
    assert (code, len(diary(tmp_path, "pid")), diary(tmp_path, "move")) == (2, 1, [])
    assert "the goal [4.0, 0.0] was refused" in err


def test_the_script_refuses_as_the_command_does(tmp_path, monkeypatch, capsys):
    words = "--domain", FENCED, "--command", shlex.join(child(tmp_path)), "--goal", "[9, 0]"
    monkeypatch.setattr(sys, "argv", ["drive.py", *words])
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    code = runpy.run_path(Path(__file__).parents[2] / "scripts" / "drive.py")["main"]()
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert "behind the fence" in capsys.readouterr().err


def test_the_check_must_be_a_function():
    with pytest.raises(TypeError, match="check_goal must be"):
        dataclasses.replace(corridor.domain(), check_goal="x < 3")


def reason(domain, params, goal):
    try:
        domain.check_goal(params, np.array(goal))
    except ValueError as error:
        return str(error)
    return None


def assert_refuses_all_but_reachable_cells(domain, shape, reasons):
    """Against a flood fill with the model's own step, from the start of a trial."""
    trial, cells = domain.make_trial(np.int32(0)), list(np.ndindex(shape))
    step = jax.vmap(jax.vmap(domain.model.step, (None, None, 0)), (None, 0, None))
    ends = jax.jit(step)(trial.params, np.int32(cells), np.arange(domain.model.num_actions))
    successors = dict(zip(cells, ends.tolist(), strict=True))
    reached, front = set(), {tuple(trial.start.tolist())}
    while front:
        reached |= front
        front = {tuple(end) for cell in front for end in successors[cell]} - reached
    goals = itertools.product(*(range(-1, size + 1) for size in shape))
    said = {goal: reason(domain, trial.params, goal) for goal in goals}
    assert {goal for goal, text in said.items() if text is None} == reached
    assert {text.partition(",")[0] for text in said.values() if text} == reasons


def test_grids_refuse_the_cells_that_their_models_cannot_enter():
    off = "it is off the grid"
    assert_refuses_all_but_reachable_cells(icy_grid.domain(size=8), (8, 8), {off})
    assert_refuses_all_but_reachable_cells(door.domain(), (15, 13), {off, "it is inside the wall"})


@pytest.mark.slow
def test_pick_place_refuses_the_box_and_what_the_arm_cannot_reach():
    reasons = {"it is off the grid", "it is inside the box", "it is out of reach"}
    assert_refuses_all_but_reachable_cells(pick_place.domain(), (20, 20, 20), reasons)


@pytest.mark.parametrize("known", [False, True])
def test_a_map_refuses_a_wall_only_if_the_model_has_it(known, tmp_path):
    path = tmp_path / "yard.map"
    path.write_text("type octile\nheight 3\nwidth 5\nmap\n.@...\n.@.T.\n.....\n")
    domain = maps.domain(path, known=known, start=(0, 0), goal=(4, 0))
    reasons = {"it is off the map", *["it is inside a wall of the map"] * known}
    assert_refuses_all_but_reachable_cells(domain, (5, 3), reasons)


@pytest.mark.parametrize("options", [{}, {"tables": "wall", "known": True}])
def test_pushing_refuses_only_goals_that_the_hardest_push_misses(options):
    domain, scene, furthest = pushing.domain(**options), physics.scene(False), 0
    for start in np.linspace(0.2, 0.24, 9):
        data = mujoco.MjData(scene)
        data.qpos[[0, 2]] = start - 0.05, start
        for _ in range(12):
            data.ctrl = data.qpos[:2] + physics.MOVES[0]
            mujoco.mj_step(scene, data, physics.SUBSTEPS)
            furthest = max(furthest, data.qpos[2])
    assert furthest > 0.36
    for goal in ([furthest + 0.05, 0], [-furthest - 0.035] * 2, [0.05, 0]):
        assert reason(domain, None, goal) is None
    for goal in ([0.45, 0], [0, -2], [0.42, 0.42]):
        assert "off the table" in reason(domain, None, goal)
