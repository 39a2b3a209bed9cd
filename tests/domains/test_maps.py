import json
import math

import numpy as np
import pytest

from cmax_domains.maps.files import read_map, read_scenario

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
        ("6\t4\t1\t1", "7\t4\t1\t1", "a.scen:3: the problem's size is 7 by 4"),
        ("4\t1\t1\t1", "4\t2\t1\t1", "a.scen:3: the start (2, 1) is blocked"),
        ("3\t0\t9", "3\t-1\t9", "a.scen:5: the goal (3, -1) is off the map"),
        ("3\t0\t9", "3\t0\tnan", "a.scen:5: the optimal length"),
    ],
)
def test_bad_files_are_refused_with_file_and_line(files, cmax_command, old, new, message):
    map_path, scenario_path = files(MAP.replace(old, new), SCENARIO.replace(old, new))
    code, out, err = cmax_command("run", "map", "--map", map_path, "--scen", scenario_path)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_an_unknown_map_is_learnt_and_a_walled_off_goal_is_reported(files, cmax_command):
    map_path, scenario_path = files()
    code, out, _ = cmax_command("run", "map", "--map", map_path, "--scen", scenario_path, "--json")
    trials = json.loads(out)["trials"]
    assert (code, [trial["status"] for trial in trials]) == (0, ["goal", "goal", "goal", "no_path"])
    assert [trial["steps"] for trial in trials[:2]] == [1, 0]
    assert trials[2]["wrong_moves"] > 0


def test_a_known_map_gives_the_published_lengths(outside_data, cmax_command):
    path = outside_data / "movingai" / "arena.map"
    flags = "--known", "--expansions", "all", "--json"
    _, out, _ = cmax_command("run", "map", "--map", path, "--scen", f"{path}.scen", *flags)
    published = np.loadtxt(f"{path}.scen", skiprows=1, usecols=8)
    np.testing.assert_allclose([t["cost"] for t in json.loads(out)["trials"]], published, rtol=1e-5)
