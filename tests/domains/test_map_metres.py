"""ROS maps in their own frame, and a robot that has a size."""

import json
import sys

import numpy as np
import pytest
from PIL import Image
from scipy.sparse.csgraph import dijkstra

from cmax_domains import maps
from cmax_domains.maps.grid import inflated

ENDS = "--start", 0.125, 0.075, "--goal", 0.775, 0.075, "--metres"
ROBOT = """
import json, sys
moves = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]
sys.path.insert(0, sys.argv[1])
from serve import serve
class Robot:
    at = [0, 0]
    def observe(self): return self.at
    def stop(self): open(sys.argv[2], "w").write(json.dumps(self.at))
    def move(self, action, *_):
        self.at = [a + b for a, b in zip(self.at, moves[action])]
        self.stop()
serve(Robot)
"""


def room(folder, door=1, shade=254, origin="[0, 0, 0]", free=0.25, alpha=None):
    """Two rooms of 5 cm cells, and a door so many cells wide."""
    pixels = np.full((12, 18), 254, np.uint8)
    pixels[:, 9], pixels[2 : 2 + door, 9] = 0, shade
    layers = pixels if alpha is None else np.dstack([pixels, np.broadcast_to(alpha, pixels.shape)])
    Image.fromarray(layers.astype(np.uint8)).save(folder / "room.png")
    path = folder / "room.yaml"
    path.write_text(f"image: room.png\nresolution: 0.05\norigin: {origin}\nfree_thresh: {free}\n")
    return path


def clearance(points, walls):
    """From each point to the nearest of the unit squares that are centred on `walls`."""
    gaps = np.maximum(0, np.abs(points[:, None] - walls[None]) - 0.5)
    return np.linalg.norm(gaps, axis=2).min(axis=1)


@pytest.fixture
def run(cmax_command):
    def one(path, *flags):
        code, out, err = cmax_command("run", "map", "--map", path, "--json", "--devices", 1, *flags)
        assert code == 0, err
        return json.loads(out)["trials"][0]

    return one


@pytest.mark.parametrize("radius", [0, 0.5, 0.6, 1.5, 2.3, 40])
def test_a_cell_stays_free_only_if_the_disc_fits_there(radius):
    terrain = (np.random.default_rng(0).random((23, 17)) > 0.03).astype(np.uint8)
    cells = np.argwhere(terrain)
    fits = clearance(cells, np.argwhere(terrain == 0)) >= radius
    np.testing.assert_array_equal(np.argwhere(inflated(terrain, radius)), cells[fits])


@pytest.mark.slow
def test_a_robot_passes_only_a_door_that_it_fits_and_its_path_is_in_metres(tmp_path, run):
    flags = *ENDS, "--radius", 0.1, "--known", "--expansions", "all", "--record", "--regret"
    flags += "--preset", "paper"
    assert run(room(tmp_path, door=3), *flags)["status"] == "no_path"
    trial = run(room(tmp_path, door=5), *flags, "--out", tmp_path / "run")
    path = np.array(trial["states"])
    np.testing.assert_allclose(path[[0, -1]], [[0.125, 0.075], [0.775, 0.075]])
    walls = np.array([[9.5, rise + 0.5] for rise in (0, 1, 2, 3, 4, 10, 11)])
    along = np.linspace(path[:-1], path[1:], 9).reshape(-1, 2)
    assert 0.05 * clearance(along / 0.05, walls).min() >= 0.1

    centres = np.argwhere(np.ones((18, 12))) + 0.5
    apart = np.linalg.norm(centres[:, None] - centres[None], axis=2)
    fits = (clearance(centres, walls) >= 2).reshape(18, 12)
    x, y = centres.astype(int).T
    corners = fits[x[:, None], y[None]]
    edges = (apart < 1.5) & corners & corners.T & fits.ravel() & fits.ravel()[:, None]
    best = 0.05 * dijkstra(apart * edges, indices=2 * 12 + 1)[15 * 12 + 1]
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    assert [trial["cost"], trial["optimal_cost"], length] == pytest.approx([best] * 3)


def test_a_scenario_loses_the_rows_and_the_lengths_that_a_radius_spoils(tmp_path):
    (tmp_path / "a.map").write_text("height 3\nwidth 5\nmap\n.....\n.....\n..@..\n")
    rows = "0 a.map 5 3 0 2 4 2 4.83\n0 a.map 5 3 1 2 4 2 4.41\n0 a.map 5 3 9 9 4 2 1\n"
    (tmp_path / "a.scen").write_text("version 1\n" + rows)
    domain = maps.domain(tmp_path / "a.map", tmp_path / "a.scen", radius=1)
    assert "the start (1, 2) is nearer to a wall than the robot's radius of 1" in domain.invalid[1]
    assert (domain.optimal_cost(0), [*domain.invalid]) == (8, [1, 2])


def test_a_point_and_its_cell_agree_on_a_turned_map(tmp_path):
    path = room(tmp_path, origin=f"[1, 2, {np.pi / 2}]")
    domain = maps.domain(path, start=(0.93, 2.12), goal=(0.52, 2.77), metres=True)
    trial = domain.make_trial(0)
    assert (trial.start.tolist(), trial.goal.tolist()) == ([2, 10], [15, 2])
    assert domain.write_state(trial.goal).tolist() == [0.525, 2.775]


@pytest.mark.slow
def test_a_run_that_was_stored_with_costs_in_cells_continues_in_cells(tmp_path, run):
    path, flags = room(tmp_path), (*ENDS, "--preset", "paper", "--out", tmp_path / "run")
    first = run(path, *flags, "--report-cells")
    manifest = json.loads((tmp_path / "run" / "run.json").read_text())
    for added in ("radius", "report_cells"):
        del manifest["settings"]["options"][added]
    (tmp_path / "run" / "run.json").write_text(json.dumps(manifest))
    (tmp_path / "run" / "chunks" / "0000000000.csv").unlink()
    assert run(path, *flags) == first
    assert first["cost"] >= first["steps"]


@pytest.mark.slow
def test_a_robot_is_driven_to_goals_in_metres(tmp_path, cmax_command, request):
    (tmp_path / "robot.py").write_text(ROBOT)
    words = sys.executable, tmp_path / "robot.py", request.config.rootpath / "scripts" / "robots"
    command = " ".join(f'"{word}"' for word in (*words, tmp_path / "at"))
    flags = "drive", "map", "--map", room(tmp_path), *ENDS[:3], "--metres", "--command", command
    code, _, err = cmax_command(*flags, "--goal", "[[0.3, 0.1], [0.22, 0.41]]")
    assert (code, json.loads((tmp_path / "at").read_text())) == (0, [4, 3]), err
    assert "off the map" in cmax_command(*flags, "--goal", "[[0.3, 0.1], [1, 2]]")[2]


def test_unknown_grey_that_counts_as_free_is_warned_of(tmp_path):
    ends = {"start": (0, 0), "goal": (17, 0)}
    with pytest.warns(UserWarning, match="free_thresh 0.25, the 1 pixel"):
        assert np.isfinite(maps.domain(room(tmp_path, shade=205), **ends).optimal_cost(0))
    assert np.isinf(maps.domain(room(tmp_path, shade=205, free=0.196), **ends).optimal_cost(0))


@pytest.mark.filterwarnings("ignore:.*alpha channel")
@pytest.mark.parametrize(
    ("changes", "radius", "message"),
    [
        ({"origin": "[0, 0, -nan]"}, 0, "the yaw of its origin is NaN"),
        ({"origin": "[.nan, 0, 0]"}, 0, "the x of its origin is NaN"),
        ({"alpha": 254}, 0, "alpha channel of room.png makes 205 free pixel"),
        ({"alpha": 255 * (np.arange(18) > 4)}, 0, "the start .* alpha channel"),
        ({"origin": "[1, 0, 0]"}, 0, r"the start \(0.125, 0.075\), .* is off the map"),
        ({}, 0.3, "the goal .* nearer to a wall than the robot's radius of 0.3 m"),
        ({}, -1, "radius must be zero or more"),
    ],
)
def test_a_map_that_cannot_run_is_refused_with_the_cause(changes, radius, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        maps.domain(room(tmp_path, **changes), None, False, ENDS[1:3], ENDS[4:6], True, radius)
