"""`compare`, sweeps over flags, records, and runs that grow or move."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from cmax_domains import maps, scene
from cmax_jax._experiments import folder, results
from tests.cli.test_run import contents
from tests.domains.test_maps import MAP
from tests.domains.test_scene import SCENES
from tests.robot_files import write

GRID = "icy-grid", "--size", 14, "--devices", 1


@pytest.mark.slow
def test_agents_are_compared_seed_by_seed_and_unlike_presets_are_pointed_out(
    cmax_command, tmp_path
):
    words = (
        "compare",
        *GRID,
        "--ice",
        0.7,
        "--agents",
        "cmax,rtaa",
        "--seeds",
        30,
        "--max-steps",
        40,
        "--out",
        tmp_path,
    )
    code, out, _ = cmax_command(*words, "--json")
    first, second = (
        results.from_csv((tmp_path / name / "trials.csv").read_text()) for name in ("cmax", "rtaa")
    )
    both = (first["status"] == 1) & (second["status"] == 1)
    found = json.loads(out)["agents"][1]["difference"]
    expected = stats.ttest_rel(second["steps"][both], first["steps"][both])
    mean, margin = found["steps"]["mean"], found["steps"]["margin"]
    assert (code, 0 < found["both_solved"] == both.sum() < 30) == (0, True)
    assert (mean - margin, mean + margin) == pytest.approx(tuple(expected.confidence_interval()))
    low, high = found["success_interval"]
    assert (
        low
        < found["success"]
        == pytest.approx((second["status"] == 1).mean() - (first["status"] == 1).mean())
    )
    assert found["success"] < high
    assert "The presets differ (cmax has tuned, rtaa has paper)" in cmax_command(*words)[1]
    assert np.array(Image.open(tmp_path / "compare.png")).std() > 10
    assert "two or more" in cmax_command("compare", *GRID, "--agents", "cmax,cmax")[2]
    assert "no setting 'depth'" in cmax_command(*words, "--set", "depth=3")[2]


@pytest.mark.slow
def test_a_sweep_varies_a_flag_and_refuses_a_bad_value_before_it_runs(cmax_command, tmp_path):
    words = "sweep", *GRID, "--seeds", 20, "--out", tmp_path, "--json", "--vary"
    assert (cmax_command(*words, "ice=0,2")[0], list(tmp_path.iterdir())) == (2, [])
    points = json.loads(cmax_command(*words, "ice=0.8,0")[1])["points"]
    assert [point["value"] for point in points] == [0, 0.8]
    assert points[0]["steps"]["mean"] < points[1]["steps"]["mean"]
    assert (
        json.loads((tmp_path / "ice=0.8" / "run.json").read_text())["settings"]["options"]["ice"]
        == 0.8
    )


@pytest.mark.slow
def test_a_run_grows_to_more_seeds_notes_a_new_device_and_records_its_states(
    cmax_command, tmp_path, monkeypatch
):
    words = "run", *GRID, "--out", tmp_path, "--seeds"
    assert cmax_command(*words, 131)[0] == 0
    monkeypatch.setattr(folder, "device_name", lambda: "gpu of a test")
    code, out, err = cmax_command(*words, 200)
    assert code == 0
    assert "131 trials finished earlier" in out
    assert "begun on cpu and continues on gpu" in err
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["settings"]["seeds"], record["devices"]) == (200, ["cpu", "gpu of a test"])
    grown = contents(tmp_path)
    assert "seeds was 200 and is now 131" in cmax_command(*words, 131)[2]
    assert contents(tmp_path) == grown

    trials = json.loads(cmax_command(*words, 200, "--json", "--record")[1])["trials"]
    assert contents(tmp_path)["trials.csv"] == grown["trials.csv"]
    for trial in trials:
        assert (len(trial["states"]), trial["states"][-1]) == (trial["steps"] + 1, trial["goal"])
        assert np.abs(np.diff(trial["states"], axis=0)).sum(axis=1).max() == 1


def test_absurd_lanes_are_refused_before_the_domain_is_built(cmax_command):
    assert "--lanes must be at most" in cmax_command("run", "no:domain", "--lanes", 10**8)[2]


def test_help_lists_only_the_domains_agents(cmax_command, capsys, tmp_path):
    with pytest.raises(SystemExit):
        cmax_command("run", "door", "--help")
    out = capsys.readouterr().out
    assert ("tuned: cmax, rtaa, cmax++, adaptive" in out, "q-learning" in out) == (True, False)
    needing_arguments = {
        maps.domain: maps.domain(write(tmp_path, MAP), start=(0, 0), goal=(1, 1)),
        scene.domain: scene.domain(SCENES / "rover.xml", "rover", (1, 0, 0.2)),
    }
    for function, domain in needing_arguments.items():
        named = function.__doc__.split("Its agents are ")[1].split(".")[0].replace(" and", ",")
        assert {*named.split(", ")} == {
            agent for agents in domain.presets.values() for agent in agents
        }


def test_a_name_stays_text_in_a_spreadsheet():
    assert results.to_csv([{"map": "=1+1", "ice": -1.0}]) == "map,ice\n'=1+1,-1.0\n"
