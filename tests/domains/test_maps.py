import json
import lzma
import math
import shutil

import jax
import numpy as np
import pytest
from PIL import Image

import cmax_jax as cx
from cmax_domains import maps
from cmax_domains.maps.files import read_map, read_scenario
from cmax_domains.maps.occupancy import read_occupancy
from scripts.peers.generated_maps import KINDS, write_map
from scripts.peers.replanner import MOVES, replanner
from tests.robot.test_saving import FIXTURES
from tests.robot_files import write

MAP = "type octile\nheight 4\nwidth 6\nmap\n..@..T\n.G@S.@\n...O@.\nW....@\n"
PROBLEMS = [
    (0, 0, 1, 0, 1),
    (1, 1, 1, 1, 0),
    (0, 0, 4, 3, 4 + 2 * math.sqrt(2) - 0.58578644),
    (0, 0, 3, 0, 9),
]
SCENARIO = "version 1\n" + "".join(
    "\t".join(map(str, (0, "my map 2.map", 6, 4, *problem))) + "\n" for problem in PROBLEMS
)


@pytest.fixture
def files(tmp_path):
    def write(map_text=MAP, scenario=SCENARIO, encoding="utf-8"):
        (tmp_path / "a.map").write_bytes(map_text.encode(encoding))
        (tmp_path / "a.scen").write_bytes(scenario.encode(encoding))
        return tmp_path / "a.map", tmp_path / "a.scen"

    return write


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str, "utf-8-sig"),
        (str, "utf-16"),
        (str, "utf-16-be"),
        (str, "utf-32"),
        (lambda text: text.replace("my", "é"), "cp1252"),
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace("\n", "\r"), "utf-8"),
        (lambda text: "\n" + text.replace("\n", " \t\n\n  "), "utf-8"),
        (lambda text: text.replace("\t", "   ").replace("t 4", "t\t4"), "utf-8"),
        (lambda text: text.replace("version 1", "version 1.0").rstrip(), "utf-8"),
        (str.upper, "utf-8"),
        (str.lower, "utf-8"),
    ],
)
def test_files_read_the_same_however_they_were_saved(files, change, encoding):
    map_path, scenario_path = files(change(MAP), change(SCENARIO), encoding)
    passable = read_map(map_path)
    assert ["".join("#."[int(cell)] for cell in row) for row in passable.T] == [
        "..#..#",
        "..#..#",
        "...##.",
        "#....#",
    ]
    np.testing.assert_allclose(np.column_stack(read_scenario(scenario_path, passable)), PROBLEMS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (MAP, "", "a.map:1: the file ends before"),
        ("octile", "hex", "a.map:1: expected 'type octile'"),
        ("height 4", "height four", "a.map:2: height must be a whole number"),
        ("height 4", "height 2000000000", "a.map:2: height must be from 1 to 4096"),
        ("width 6\n", "", "a.map:3: the header gives no width"),
        ("W....@\n", "", "a.map:7: the file ends after 3 of 4 rows"),
        ("W....@\n", "W..", "a.map:8: the row has 3 cells"),
        ("W....@\n", "W....@\n......\n", "a.map:9: there are more rows"),
        (".G@S", ".G?S", "a.map:6: '?' is not one of"),
        ("version 1", "version 2", "a.scen:1: expected 'version 1'"),
        (SCENARIO, "version 1\n", "a.scen:1: the file ends before its first problem"),
        ("my map 2.map\t6\t4\t0\t0\t3\t0\t9", "m\t6\t4\t0", "a.scen:5: expected 9 columns"),
        ("3\t0\t9", "3\t0\tnan", "a.scen:5: the optimal length"),
    ],
)
def test_bad_files_are_refused_with_file_and_line(files, cmax_command, old, new, message):
    map_path, scenario_path = files(MAP.replace(old, new), SCENARIO.replace(old, new))
    code, out, err = cmax_command("run", "map", "--map", map_path, "--scen", scenario_path)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.slow
def test_an_unknown_map_is_learnt_and_a_walled_off_goal_is_reported(files, cmax_command):
    map_path, scenario_path = files()
    code, out, _ = cmax_command("run", "map", "--map", map_path, "--scen", scenario_path, "--json")
    trials = json.loads(out)["trials"]
    assert (code, [trial["status"] for trial in trials]) == (0, ["goal", "goal", "goal", "no_path"])
    assert [trial["steps"] for trial in trials[:2]] == [1, 0]
    assert trials[2]["wrong_moves"] > 0


@pytest.mark.slow
def test_a_known_map_gives_the_published_lengths(outside_data, cmax_command):
    path = outside_data / "movingai" / "arena.map"
    flags = "--known", "--expansions", "all", "--json"
    _, out, _ = cmax_command("run", "map", "--map", path, "--scen", f"{path}.scen", *flags)
    published = np.loadtxt(f"{path}.scen", skiprows=1, usecols=8)
    np.testing.assert_allclose([t["cost"] for t in json.loads(out)["trials"]], published, rtol=1e-5)


def small(*rows):
    return f"type octile\nheight {len(rows)}\nwidth {len(rows[0])}\nmap\n" + "\n".join(rows)


PLAIN = small(".....", ".@@@.", ".....")


@pytest.fixture
def run_map(files, cmax_command):
    def run(grid, *rows):
        paths = files(grid, "version 1\n" + "".join(f"0 {row}\n" for row in rows))
        flags = "--known", "--regret", "--json", "--devices", 1
        code, out, err = cmax_command("run", "map", "--map", paths[0], "--scen", paths[1], *flags)
        assert code == 0, err
        return json.loads(out), err

    return run


def test_water_is_crossed_only_from_water_and_rows_that_cannot_run_get_a_status(run_map):
    rows = ["5 3 0 0 4 2 5.41421356", "5 3 2 0 4 1 2.41421356", "5 3 0 0 4 0 4", "5 3 0 0 4 2 0"]
    rows += ["5 3 0 2 1 0 3", "5 3 0 0 5 0 5", "6 3 0 0 1 0 1"]
    report, _ = run_map(
        small("E.WWW", "S.WWW", "@...E"),
        *(f"maps/A.map {row}" for row in rows),
        "b.map 5 3 0 0 1 0 1",
    )
    trials = report["trials"]
    assert [trial["status"] for trial in trials] == [
        "goal",
        "goal",
        "no_path",
        "goal",
        *["invalid"] * 4,
    ]
    assert [trial["cost"] for trial in trials[:2]] == pytest.approx([4 + 2**0.5, 1 + 2**0.5])
    assert trials[3]["optimal_cost"] is None
    assert report["summary"]["regret"]["mean"] == pytest.approx(0, abs=1e-6)
    reasons = [
        "6: the start (0, 2) is blocked",
        "is off the map",
        "size is 6 by 3",
        "names another map",
    ]
    assert [
        reason in trial["reason"] for reason, trial in zip(reasons, trials[4:], strict=True)
    ] == [True] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "message", "cost", "optimal"),
    [
        (
            "other.map 5 3 0 0 4 2 4.82842712",
            "names another map, 'other', and not a.map; its lengths",
            6,
            None,
        ),
        ("renamed.map 5 3 0 0 4 2 6", "names another map", 6, 6),
        ("a.map 10 6 0 0 9 0 9", "the map is scaled from 5 by 3", 9, 9),
    ],
)
def test_a_scenario_for_another_map_or_size_claims_regret_only_if_its_lengths_fit(
    row, message, cost, optimal, run_map
):
    report, err = run_map(PLAIN, row)
    assert message in err
    assert report["trials"][0]["cost"] == cost
    assert report["trials"][0]["optimal_cost"] == optimal


def test_an_occupancy_map_runs_from_a_start_to_a_goal(tmp_path, cmax_command):
    shades = np.array([[254] * 5, [254, 0, 0, 205, 254], [254, 254, 254, 254, 255]], np.uint8)
    entries = (
        "resolution: 0.5\r\norigin: [-1, 2, 0]\r\noccupied_thresh: 0.65\r\nfree_thresh: 0.196\r\n"
    )
    for name, pixels, more in (
        ("a.png", 255 - shades, "negate: 1"),
        ("a.pgm", shades, "negate: 0"),
    ):
        Image.fromarray(pixels).save(tmp_path / name)
        path = write(tmp_path, {"room.yaml": f"image: /moved/{name}\r\n{entries}{more}"}, "utf-16")
        np.testing.assert_array_equal(read_occupancy(path).terrain.T, shades > 250)
    words = "run", "map", "--map", path, "--json", "--record", "--regret", "--devices", 1
    code, out, _ = cmax_command(*words, "--start", -0.9, 3.4, "--goal", 1.2, 2.1, "--metres")
    (trial,) = json.loads(out)["trials"]
    assert code == 0
    assert trial["states"][0] == [-0.75, 3.25]
    assert trial["states"][-1] == trial["goal"] == [1.25, 2.25]
    assert trial["optimal_cost"] == 3
    assert "the goal (3, 1) is blocked" in cmax_command(*words, "--start", 0, 0, "--goal", 3, 1)[2]
    assert "both --start and --goal" in cmax_command(*words, "--start", 0, 0)[2]


def replanner_steps(passable, here, goal):
    actions, steps = replanner(passable.shape, here, goal), 0
    while here != goal:
        (x, y), (dx, dy) = here, MOVES[actions.send(here if steps else None)]
        free = passable[x + dx, y + dy] and passable[x + dx, y] and passable[x, y + dy]
        here, steps = (x + dx, y + dy) if free else here, steps + 1
    return steps


@pytest.mark.slow
def test_unknown_maps_take_fewer_steps_than_an_optimal_replanner(tmp_path):
    ratios = []
    for kind in KINDS:
        paths = write_map(tmp_path, kind, seed=1000, side=48)
        domain, passable = maps.domain(*paths), read_map(paths[0])
        trials = jax.vmap(domain.make_trial)(np.arange(40))
        found = cx.rollout_batch(domain.recipe()(), domain.world_step, trials, 5000)
        assert (found.status == cx.Status.GOAL).all()
        ends = zip(trials.start.tolist(), trials.goal.tolist(), strict=True)
        theirs = sum(replanner_steps(passable, tuple(a), tuple(b)) for a, b in ends)
        ratios.append(found.steps.sum() / theirs)
    assert np.mean(ratios) < 1
    assert max(ratios) <= 1.05


@pytest.mark.slow
def test_what_the_superseded_preset_stored_still_opens(tmp_path, cmax_command):
    shutil.copytree(old := FIXTURES / "tuned-map-0518ce2", tmp_path, dirs_exist_ok=True)
    paths = tmp_path / "nook.map", tmp_path / "nook.scen"
    (tmp_path / "run" / "chunks" / "0000000001.csv").unlink()
    assert (
        cmax_command(
            "run", "map", "--map", paths[0], "--scen", paths[1], "--out", tmp_path / "run"
        )[0]
        == 0
    )
    for name in ("trials.csv", "run.json"):
        assert (tmp_path / "run" / name).read_text() == (old / "run" / name).read_text()

    (tmp_path / "m").write_bytes(lzma.decompress((old / "cmax.safetensors.xz").read_bytes()))
    domain = maps.domain(*paths)
    agent, trial = domain.recipe()(), domain.make_trial(0)
    memory = cx.load_memory(tmp_path / "m", agent, agent.init(*trial[:4]))
    assert agent.is_wrong(memory, trial.start)[0]
    assert agent.act(memory, trial.start)[0] > 0
