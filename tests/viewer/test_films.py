"""What `cmax view` would show. No test here starts a server: see `test_browser.py`."""

import json
import shutil

import jax
import numpy as np
import pytest
import safetensors.numpy

import cmax_jax as cx
from cmax_domains import maps
from cmax_jax._cli import live, view
from cmax_jax._cli.main import main
from cmax_jax._viewer import pages, storage
from cmax_jax._viewer.shapes import Film, shown_at
from tests.robot.test_saving import FIXTURES
from tests.robot_files import write

ROWS = ["...@...", "...@...", "...@.@.", ".....@."]
WALLS = {(x, y) for y, row in enumerate(ROWS) for x, cell in enumerate(row) if cell == "@"}
ENDS = (0, 0, 6, 0), (6, 3, 0, 1)
FILES = {
    "room.map": "type octile\nheight 4\nwidth 7\nmap\n" + "\n".join(ROWS) + "\n",
    "room.scen": "version 1\n"
    + "".join("\t".join(map(str, (0, "room.map", 7, 4, *ends, 9))) + "\n" for ends in ENDS),
}


def film(folder, **options):
    return view.chosen_film(view.Options(folder, **options))


def places(shown, role, frame):
    found = [s.poses[shown_at(s, frame), :3, 3] for s in shown.shapes if s.role == role]
    return np.vstack([np.zeros((0, 3)), *found])


def cells(shown, role, frame):
    return [(round(x), round(-y)) for x, y, _ in places(shown, role, frame)]


def path(shown):
    return [list(cells(shown, "robot", frame)[0]) for frame in range(shown.moves + 1)]


@pytest.fixture(autouse=True)
def _no_server(monkeypatch):
    monkeypatch.setattr(pages, "_started", None)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A run whose map has since been deleted."""
    folder = tmp_path_factory.mktemp("original")
    room = write(folder / "inputs", FILES)
    words = ["run", "map", "--map", room, "--scen", room.with_suffix(".scen"), "--preset", "tuned"]
    assert main([*map(str, words), "--expansions", "32", "--out", str(folder / "run")]) == 0
    shutil.rmtree(room.parent)
    return folder / "run"


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


@pytest.mark.slow
def test_a_moved_folder_shows_the_recorded_seed_and_replays_another(run, tmp_path, capsys):
    task = maps.domain(write(tmp_path / "again", FILES), tmp_path / "again" / "room.scen")
    agent = task.recipe("cmax", "tuned")(expansions=32)
    trials = jax.vmap(task.make_trial)(np.arange(2))
    ends = jax.device_get(
        cx.rollout_batch(agent, task.world_step, trials, 60, record=True, keep_memory=True)
    )
    for seed in range(2):
        shown, steps = film(run, seed=seed), ends.steps[seed]
        assert ("run again" in capsys.readouterr().err) == (seed == 1)
        assert shown.title == f"map: cmax, seed {seed}: goal after {steps} moves"
        assert path(shown) == ends.trajectory.states[seed, : steps + 1].tolist()
        assert cells(shown, "goal", 0) == [ENDS[seed][2:]]
        assert (len(cells(shown, "bump", 0)), len(cells(shown, "believed", 0))) == (0, 0)
        assert len(cells(shown, "bump", steps)) == ends.wrong_moves[seed] > 0
        blocked = np.isposinf(ends.memory.learnt.learnt.belief.suspicion[seed, :-1]).reshape(7, 4)
        assert {*cells(shown, "believed", steps)} == {*map(tuple, np.argwhere(blocked))} <= WALLS
        walls = next(shape for shape in shown.shapes if shape.role == "real")
        assert (4 * walls.size[:, 0] * walls.size[:, 1]).sum() == len(WALLS)


@pytest.mark.slow
def test_a_replay_that_differs_from_the_stored_trial_says_so(run):
    table = run / "trials.csv"
    table.write_text(table.read_text().replace("\n1,goal,", "\n1,goal,9"))
    with pytest.warns(UserWarning, match="the replay is not the trial that was stored"):
        film(run, seed=1)


@pytest.mark.slow
def test_a_folder_of_an_earlier_release_is_replayed_with_files_that_have_its_digests(tmp_path):
    fixture = FIXTURES / "tuned-map-0518ce2"
    folder = shutil.copytree(fixture / "run", tmp_path / "run")
    with pytest.raises(ValueError, match=r"needs the file nook\.map .* give --files"):
        film(folder)
    write(tmp_path / "other", {"nook.map": FILES["room.map"]})
    with pytest.raises(ValueError, match="other does not have it"):
        film(folder, files=tmp_path / "other")
    steps = np.loadtxt(folder / "trials.csv", int, delimiter=",", skiprows=1, usecols=2)
    assert film(folder, seed=1, files=fixture).moves == steps[1]


def edited(run, **changes):
    path = run / "view" / "trial.safetensors"
    with safetensors.safe_open(path, "numpy") as file:
        head = json.loads(file.metadata()["view"]) | changes
    arrays = safetensors.numpy.load(path.read_bytes())
    path.write_bytes(safetensors.numpy.save(arrays, {"view": json.dumps(head)}))


def renamed(run, name):
    record = json.loads((run / "run.json").read_text())
    record["settings"]["domain"] = name
    (run / "run.json").write_text(json.dumps(record))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "flags", "said"),
    [
        (lambda run: None, ["--seed", 2], "--seed must be one of the run's, 0 to 1; got 2"),
        (lambda run: None, ["--port", 70000], "--port must be"),
        (lambda run: None, ["--bind", "nowhere"], "--bind must be an IPv4 address"),
        (lambda run: None, ["--html", "no/such/page.html"], "--html must name a file in a folder"),
        (lambda run: (run / "run.json").unlink(), [], "is not the folder of a run"),
        (lambda run: (run / "run.json").write_text("[]"), [], "is not the record of a run"),
        (lambda run: (run / "view/trial.safetensors").write_text("?"), [], "is damaged"),
        (lambda run: edited(run, format=2), [], "has format 2; this release reads 1"),
        (lambda run: edited(run, paths={"map": "../../../x"}), [], "which is outside"),
        (lambda run: renamed(run, "mine:domain"), ["--seed", 1], "give its name as --domain"),
        (
            lambda run: next(run.rglob("room.map")).write_text(
                FILES["room.map"].replace("...@.@.", ".....@.")
            ),
            ["--seed", 1],
            "room.map is missing, or has changed",
        ),
    ],
)
def test_bad_input_gets_one_line(spoil, flags, said, run, cmax_command):
    spoil(run)
    code, _, err = cmax_command("view", run, *flags)
    assert (code, said in err, err.count("\n")) == (2, True, 1), err


@pytest.mark.slow
def test_a_domain_without_a_view_is_refused(cmax_command):
    code, _, err = cmax_command("view", FIXTURES / "run-format-1")
    assert (code, "door has no 3D view" in err) == (2, True)
    code, _, err = cmax_command("drive", "door", "--command", "never-started", "--view")
    assert (code, "--view needs a domain that has a 3D view" in err) == (2, True)


def test_shapes_come_back_as_they_were_stored_and_without_rows_that_are_not_finite(tmp_path):
    mesh = write(tmp_path / "robot", {"link.obj": "v 0 0 0"})
    shapes = [
        cx.Shape("robot", mesh, [[0, 0, 0], [np.nan, 0, 0], [2, 0, 0]], 2, range(3), 1),
        cx.Shape("real", np.eye(3)[None], np.eye(4)[None]),
        cx.Shape("bump", "ball", np.zeros((0, 3))),
    ]
    storage.save(tmp_path, 7, Film("title", 2, shapes), {"packages": (mesh.parent,)}, [])
    shutil.rmtree(mesh.parent)
    seed, shown, paths = storage.load(tmp_path)
    assert (seed, shown.moves, paths) == (7, 2, {"packages": (shown.shapes[0].mesh.parent,)})
    assert shown.shapes[0].mesh.read_text() == "v 0 0 0"
    assert [places(shown, "robot", frame)[:, 0].tolist() for frame in range(3)] == [[0], [], [2]]
    assert np.array_equal(shown.shapes[1].mesh, np.eye(3)[None])


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        ({"role": "wall"}, "role must be one of"),
        ({"mesh": "cone"}, "mesh must be"),
        ({"poses": [0, 0, 0]}, "poses must be"),
        ({"since": [1, 2]}, r"since must broadcast to \[1\]"),
    ],
)
def test_a_malformed_shape_names_its_field(wrong, said):
    with pytest.raises(ValueError, match=said):
        cx.Shape(**{"role": "real", "mesh": "box", "poses": [[0, 0, 0]]} | wrong)


def test_a_title_stays_text():
    legend = pages._legend(Film("<img src=x>", 0, []))
    assert ("<img" in legend, "&lt;img src=x&gt;" in legend) == (False, True)


class Rover:
    """Moves in the room, and notes where it has been."""

    wants_targets = True

    def __init__(self):
        self.visited = [[0, 0]]

    def observe(self):
        return self.visited[-1]

    def move(self, action, target):
        (x, y), (to_x, to_y) = self.visited[-1], target
        blocked = {(to_x, to_y), (x, to_y), (to_x, y)} & WALLS
        self.visited.append([x, y] if blocked else target)

    def stop(self):
        pass


@pytest.mark.slow
def test_a_drive_is_followed_through_its_log_however_that_is_cut(tmp_path):
    task = maps.domain(write(tmp_path, FILES), start=(0, 0), goal=(6, 0))
    agent, rover, goals = task.recipe()(expansions=32), Rover(), [[6, 0], [6, 3]]
    memory = agent.init(*task.make_trial(0)[:4])
    for goal in goals:
        memory = agent.retarget(memory, np.int32(goal))
        memory = cx.execute(agent, rover, memory, log=tmp_path / "whole").memory
    follower = live.Follower(task, tmp_path / "log", 0, 0, goals, {"caution": 0.01})
    films, whole = [follower.news()], (tmp_path / "whole").read_bytes()
    for end in range(0, len(whole) + 97, 97):
        (tmp_path / "log").write_bytes(whole[:end])
        films.append(follower.news())
    first, *_, last = filter(None, films)
    assert (films[0], first.moves, follower.news()) == (None, 0, None)
    assert path(last) == rover.visited
    arrival = rover.visited.index([6, 0])
    shown = [cells(last, "goal", frame) for frame in range(last.moves + 1)]
    assert shown == [[(6, 0)]] * (arrival + 1) + [[(6, 3)]] * (last.moves - arrival)
    assert cells(first, "goal", 0) == [(6, 0)]
    assert set() < {*cells(last, "believed", last.moves)} <= WALLS
    assert "real" not in {shape.role for shape in last.shapes}
