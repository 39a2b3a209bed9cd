import csv
import json
import re

import jax
import pytest

import cmax_jax as cx
from cmax_domains._experiments import declared
from cmax_jax._cli import parsing
from cmax_jax._experiments.sharded import ShardedRunner

GRID = "icy-grid", "--size", 12, "--ice", 0.8, "--seeds", 20, "--max-steps", 60, "--preset", "paper"


@pytest.mark.slow
def test_a_sweep_compiles_once_and_agrees_with_a_run(cmax_command, tmp_path, monkeypatch):
    compilations, compile_runner = [], ShardedRunner.compile
    monkeypatch.setattr(
        ShardedRunner, "compile", lambda *a: compilations.append(compile_runner(*a))
    )
    code, out, _ = cmax_command(
        "sweep", *GRID, "--vary", "penalty=144,1,3", "--json", "--out", tmp_path
    )
    points = json.loads(out)["points"]
    assert (code, len(compilations), [point["value"] for point in points]) == (0, 1, [1, 3, 144])
    assert points[0]["successes"] < points[2]["successes"]
    assert {"sweep.md", "sweep.csv", "sweep.png"} < {path.name for path in tmp_path.iterdir()}
    summary = json.loads(cmax_command("run", *GRID, "--set", "penalty=3", "--json")[1])["summary"]
    assert points[1] == {"value": 3, **summary}


@pytest.mark.slow
def test_reproduce_puts_our_figures_beside_the_papers_and_continues(
    cmax_command, tmp_path, monkeypatch
):
    experiment = {
        "title": "Doors",
        "domain": "door",
        "seeds": 3,
        "repeat": 2,
        "rows": [{"name": "CMAX++", "agent": "cmax++", "paper": {"Steps": "12 ± 3"}}],
    }

    class Entry:
        module = "doors"
        load = staticmethod(lambda: lambda: {"doors": experiment})

    installed = parsing.installed
    monkeypatch.setattr(
        parsing, "installed", lambda g: {"x": Entry} if "experiments" in g else installed(g)
    )
    code, out, _ = cmax_command("reproduce", "--out", tmp_path)
    with (tmp_path / "doors.csv").open() as file:
        trials = list(csv.DictReader(file))
    assert (code, [trial["seed"] for trial in trials]) == (0, ["1000", "1001", "1002"])
    assert all(float(t["cost_1"]) + float(t["cost_2"]) == int(t["steps"]) for t in trials)
    assert "12 ± 3" in out
    assert (
        f"{sum(int(trial['steps']) for trial in trials) / 3:.1f} ±"
        in (tmp_path / "doors.md").read_text()
    )
    assert (tmp_path / "doors.png").exists()

    monkeypatch.setattr(ShardedRunner, "compile", lambda *_: pytest.fail("nothing is left to run"))
    assert cmax_command("reproduce", "doors", "--out", tmp_path)[:2] == (0, out)
    assert cmax_command("reproduce", "windows", "--out", tmp_path)[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({experiment["domain"] for experiment in declared().values()})
)
def test_every_agents_step_lowers_for_cuda_without_host_callbacks(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    domain = parsing.build_domain(name, {})
    trials = jax.eval_shape(jax.vmap(domain.make_trial), jax.numpy.arange(2))
    # Each kind of agent once: elsewhere the baselines have the parts that they have on the grid.
    kinds = {"pushing": {"cmax", "adaptive", "q-learning", "model-nn", "model-knn"}}
    agents = [
        recipe()
        for recipes in domain.presets.values()
        for agent, recipe in recipes.items()
        if name == "icy-grid" or agent in kinds.get(name, {"cmax"})
    ]

    def run(trials):
        return [cx.rollout_batch(agent, domain.world_step, trials, lanes=2) for agent in agents]

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(trials).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\S*(callback|lapack)|xla_cpu_small_call", text)
