import json

import pytest
from PIL import Image

from cmax_jax._cli import bench
from cmax_jax._rollout import sizing

GRID = "icy-grid --size 12 --ice 0.5 --agent q-learning --max-steps 300 --checked 5".split()


@pytest.mark.slow
def test_it_measures_each_batch_and_shows_where_a_cpu_differs(cmax_command, tmp_path, monkeypatch):
    honest = bench._on_a_cpu

    def one_step_more(*arguments):
        first, *rest = honest(*arguments)
        return [first | {"steps": first["steps"] + 1}, *rest]

    monkeypatch.setattr(bench, "_on_a_cpu", one_step_more)
    monkeypatch.setattr(sizing, "device_budget", lambda *_: 10**8)
    command = "bench", *GRID, "--batches", "64, 2,500000,510000", "--out", tmp_path
    code, out, err = cmax_command(*command)
    assert code == 0, err
    few, many, too_many = json.loads((tmp_path / "bench.json").read_text())["rows"]
    assert [row["batch"] for row in (few, many, too_many)] == [2, 64, 500_000]
    assert (few["trials"], many["trials"]) == (16, 512)
    assert 0 < few["megabytes"] < many["megabytes"]
    assert few["first_trials"] == many["first_trials"]
    lines = out.strip().splitlines()[2:]
    assert [line.split("|")[-2].strip() for line in lines] == ["4 of 5", "4 of 5", ""]
    assert "does not fit" in lines[2]
    assert out.strip() in (tmp_path / "bench.md").read_text()
    assert Image.open(tmp_path / "bench.png").width > 500
    assert "holds an earlier benchmark" in cmax_command(*command)[2]


def test_with_no_domain_it_takes_those_that_need_no_files():
    names = set(bench._domains_without_flags())
    assert ({"icy-grid", "pushing", "motion"} <= names, {"map", "scene"} & names) == (True, set())


@pytest.mark.parametrize("batches", ["", "0", "1.5", "many", "9" * 12])
def test_a_bad_size_of_batch_is_refused(batches, cmax_command, tmp_path):
    code, _, err = cmax_command("bench", "--batches", batches, "--out", tmp_path)
    assert (code, "--batches must be numbers from 1" in err, [*tmp_path.iterdir()]) == (2, True, [])
