import json
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import cmax_jax as cx
from cmax_domains import icy_grid, pushing
from cmax_jax._agents.agent import core_of
from cmax_jax._experiments.executor import Executor

SMALL = ("run", "icy-grid", "--size", "20", "--ice", "0.7", "--seeds", "200")


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.slow
def test_a_run_reports_stores_and_continues(cmax_command, tmp_path):
    code, out, _ = cmax_command(*SMALL, "--first-seed", 7, "--json", "--out", tmp_path)
    report = json.loads(out)
    domain = icy_grid.domain(0.7, 20)
    trials = jax.vmap(domain.make_trial)(jnp.arange(7, 207))
    steps = cx.rollout_batch(domain.recipe()(), domain.world_step, trials, 100_000).steps.tolist()
    assert code == 0
    assert [(t["seed"], t["status"], t["steps"], t["cost"]) for t in report["trials"]] == [
        (seed, "goal", n, n) for seed, n in enumerate(steps, start=7)
    ]
    error = np.std(steps, ddof=1) / 200**0.5
    expected = {"mean": np.mean(steps), "error": error, "margin": 1.971957 * error}
    assert report["summary"]["steps"] == pytest.approx(expected)
    assert (
        np.loadtxt(tmp_path / "trials.csv", int, delimiter=",", skiprows=1, usecols=2).tolist()
        == steps
    )
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["settings"]["options"]["ice"] == 0.7
    assert record["versions"]["jax"] == jax.__version__
    assert np.array(Image.open(tmp_path / "trial.png")).std() > 10

    whole = contents(tmp_path)
    for name in ("trials.csv", "trial.png", "chunks/0000000007.csv", "chunks/0000000100.csv"):
        (tmp_path / name).unlink()
    code, out, _ = cmax_command(
        *SMALL, "--first-seed", 7, "--out", tmp_path, "--devices", 1, "--lanes", 2
    )
    assert (code, contents(tmp_path)) == (0, whole)
    assert "200 of 200 (100%)" in out
    assert "194 trials finished earlier" in out

    chunk = tmp_path / "chunks/0000000100.csv"
    chunk.write_text("".join(chunk.read_text().splitlines(keepends=True)[:-1]))
    code, out, _ = cmax_command(*SMALL, "--first-seed", 7, "--out", tmp_path)
    assert (code, "199 trials finished earlier" in out) == (0, True)
    assert (tmp_path / "trials.csv").read_bytes() == whole["trials.csv"]
    whole = contents(tmp_path)

    code, _, err = cmax_command(*SMALL, "--first-seed", 7, "--out", tmp_path, "--expansions", 4)
    assert (code, contents(tmp_path)) == (2, whole)
    assert "expansions was 1 and is now 4" in err

    (tmp_path / "chunks/0000000100.csv").write_text("seed\n")
    code, _, err = cmax_command(*SMALL, "--first-seed", 7, "--out", tmp_path)
    assert (code, "0000000100.csv is damaged" in err) == (2, True)


def test_a_folder_of_format_1_still_continues(cmax_command, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-format-1", tmp_path / "run")
    stored = (tmp_path / "run" / "trials.csv").read_text()
    # The folder's preset is no longer the default.
    flags = "--seeds", 2, "--repeat", 2, "--out", tmp_path / "run"
    code, out, _ = cmax_command("run", "door", *flags)
    assert (code, "2 trials finished earlier" in out) == (0, True)
    assert (tmp_path / "run" / "trials.csv").read_text() == stored


@pytest.mark.parametrize("kept", [-1, -2, -5, 9, 0])
def test_a_chunk_that_was_cut_within_a_line_is_refused(kept, cmax_command, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-format-1", tmp_path / "run")
    chunk = min(tmp_path.glob("run/chunks/*.csv"))
    chunk.write_bytes(chunk.read_bytes()[:kept])
    code, _, err = cmax_command(
        "run", "door", "--seeds", 2, "--repeat", 2, "--out", tmp_path / "run"
    )
    assert (code, f"{chunk.name} is damaged" in err) == (2, True)


def test_a_setting_that_only_another_preset_has_chooses_that_preset(cmax_command, monkeypatch):
    domain = pushing.domain()
    assert domain.recipe().keywords == domain.recipe("cmax", "tuned").keywords
    assert core_of(domain.recipe()(batch_size=8)).policy.replay.batch_size == 8
    assert core_of(domain.recipe()(radius=0.03)).policy.replay is None

    def report(self, run, *_):
        raise ValueError(f"chose {run.preset}")

    monkeypatch.setattr(Executor, "execute", report)
    for words, preset in {
        "run pushing --set radius=0.03": "tuned",
        "run pushing --set batch-size=8": "paper",
        "run pushing --agent rtaa": "paper",
        "sweep pushing --vary hindsight=0,1": "paper",
    }.items():
        assert f"chose {preset}" in cmax_command(*words.split())[2]


OWN_DOMAIN = """
import jax
import cmax_jax as cx

print("noise at import")

def corridor(length: int = 5, name: str = "plain") -> cx.Domain:
    model = cx.Model(2, lambda p, s, a: s + 2 * a - 1, lambda g, s: s == g, lambda g, s: abs(g - s))
    return cx.Domain(
        model=model,
        world_step=lambda w, s, a: (w, model.step(None, s, a)),
        make_trial=lambda seed: cx.Trial(jax.random.key(seed), 0, length + seed),
    )
"""


@pytest.mark.slow
def test_a_users_own_domain_runs_like_a_bundled_one(cmax_command, tmp_path, monkeypatch):
    (tmp_path / "own_domain.py").write_text(OWN_DOMAIN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    flags = """--length 3 --name "$[x] --seeds 3 --max-steps 4 --json --out o --animate""".split()
    code, out, _ = cmax_command("run", "own_domain:corridor", *flags)
    report = json.loads(out)
    assert [(t["status"], t["steps"]) for t in report["trials"]] == [
        ("goal", 3),
        ("goal", 4),
        ("step_limit", 4),
    ]
    assert (code, report["settings"]["options"]["name"]) == (0, '"$[x]')
    assert Image.open(tmp_path / "o" / "trial.gif").n_frames == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "choose a command"),
        ("run", "name a domain first"),
        ("run ice", "unknown domain 'ice'"),
        ("run nowhere:domain", "cannot load nowhere:domain"),
        ("run platform:python_version", "must return a cmax_jax.Domain"),
        ("run icy-grid --ice 1.5", "--ice must be from 0 to 1"),
        ("run icy-grid --ice nan", "--ice must be from 0 to 1"),
        ("run icy-grid --ice wet", "--ice"),
        ("run icy-grid --size 100000", "--size must be from 6 to 4096"),
        ("run icy-grid --colour red", "--colour"),
        ("run icy-grid --seeds 0", "--seeds must be at least 1"),
        ("run icy-grid --seeds 99999999999", "--seeds must be at most"),
        ("run icy-grid --first-seed -1", "--first-seed must be at least 0"),
        ("run icy-grid --max-steps -5", "--max-steps must be at least 0"),
        ("run icy-grid --expansions 0", "--expansions must be at least 1"),
        ("run icy-grid --expansions 2.5", "--expansions must be a whole number"),
        ("run icy-grid --expansions many", "--expansions must be a number"),
        ("run icy-grid --agent greedy", "--agent must be one of cmax, rtaa"),
        ("run icy-grid --preset best", "--preset must be one of"),
        ("run icy-grid --set penalti=3", "did you mean penalty?"),
        ("run icy-grid --set penalty=-3", "penalty must be positive"),
        ("run icy-grid --set penalty", "--set takes NAME=VALUE"),
        ("run icy-grid --lanes 0", "--lanes must be at least 1"),
        ("run icy-grid --memory 0.0001", "need an estimated"),
        ("run icy-grid --hosts 2", "--hosts above 1 needs --coordinator"),
        ("run icy-grid --animate", "--animate needs --out"),
        (f"run icy-grid --out {__file__}", "--out names a file"),
        ("run pushing --expansions all", "--expansions cannot be all"),
        ("run map", "--map"),
        ("run map --map absent.map --scen absent.scen", "absent.map: No such file"),
    ],
)
def test_bad_flags_give_one_plain_message(cmax_command, words, message):
    code, out, err = cmax_command(*words.split())
    assert (code, out, len(err.strip().splitlines())) == (2, "", 1)
    assert message in err
