"""Bash runs each shell example against recorders. What they record is then run in this process.

To keep that quick, runs are cut to two moves and servos jump to their targets instead of using MJX.
"""

import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import cmax_jax as cx
from cmax_domains._experiments import declared
from cmax_jax._cli import parsing
from cmax_jax._experiments import executor, results
from cmax_jax._viewer import pages
from tests.domains.test_maps import MAP, SCENARIO
from tests.test_docs import EXAMPLES, ROOT, text

RECORDER = '#!/bin/bash\n{ printf "%q " "${0##*/}" "$@"; echo; } >> "$CALLS"\n'
TOOLS = {
    ".venv/bin/cmax": RECORDER,
    ".venv/bin/python": RECORDER,
    ".venv/bin/python3": RECORDER,
    ".venv-fetch/bin/python": RECORDER,
    ".venv/bin/scontrol": "#!/bin/bash\necho 127.0.0.1\n",
    ".venv/bin/srun": '#!/bin/bash\nSLURM_NTASKS=1 SLURM_PROCID=0 "$@"\n',
}
# Gymnasium-Robotics needs an older MuJoCo than the tests have.
FETCH = """
import types
from serve import serve
robot = dict(goal=[0.2, 0], observe=lambda: [0, 0, 0.1, 0, 0], move=print, stop=print)
serve(lambda: types.SimpleNamespace(**robot))
"""
BLOCKS = {
    f"{page}-{number}": block
    for page in EXAMPLES
    for number, block in enumerate(re.findall(r"```sh\n(.*?)```", text(page), re.DOTALL))
}
DOMAINS = {}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A folder with the files that the examples name."""
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    example = "domains/cmax_domains/motion/example"
    shutil.copytree(ROOT / example, tmp_path / example)
    files = TOOLS | {
        ".venv/.installed": "",
        "arena.map": MAP,
        "arena.map.scen": SCENARIO,
        "room.yaml": "image: room.pgm\nresolution: 0.1\nfree_thresh: 0.2\n",
        "room.pgm": "P2 5 3 255" + " 254" * 15 + "\n",
        "scripts/robots/fetch_push.py": FETCH,
        "FOLDER/empty": "",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content, encoding="utf-8")
        (tmp_path / name).chmod(0o755)
    shapes = {"ice": np.zeros((2, 100, 100), bool), "start": [[0, 0]] * 2, "goal": [[9, 9]] * 2}
    instances = {f"{name}_{ice}": array for name, array in shapes.items() for ice in (0, 40, 80)}
    np.savez(tmp_path / "FOLDER" / "icy_trials.npz", **instances)
    monkeypatch.chdir(tmp_path)

    def jumping(scene, substeps):
        return lambda now, target: now._replace(qpos=now.qpos.at[: len(target)].set(target))

    for module in ("pushing.physics", "arm.task"):
        monkeypatch.setattr(f"cmax_domains.{module}.simulator", jumping)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("name", BLOCKS)
def test_the_shell_examples_run(name, clone, cmax_command, monkeypatch):
    environment = {"CALLS": str(clone / "calls"), "PATH": f"{clone}/.venv/bin:{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", BLOCKS[name]], check=True, env=environment, capture_output=True)
    calls = [shlex.split(line) for line in (clone / "calls").read_text().splitlines()]
    # The rest install packages, or run this suite.
    ours = [call for call in calls if call[1] != "-m"]
    assert ours
    for number, (_, *words) in enumerate(ours):
        out = clone / f"out{number}"
        if words[0] == "drive":
            drive(words, cmax_command)
        elif words[0] == "view":
            view(["view", clone / f"out{number - 1}", *words[2:]], cmax_command, monkeypatch)
        elif words[0] == "reproduce":
            reproduce([*words, "--out", out], cmax_command, monkeypatch)
        else:
            few = ("--batches", 1) if words[0] == "bench" else ("--seeds", 1)
            code, _, err = cmax_command(*words, *few, "--max-steps", 2, "--out", out)
            assert code == 0, err
            assert any(out.glob("*.png"))


def drive(words, cmax_command):
    words = [re.sub(r"\.venv\S*/bin/python", shlex.quote(sys.executable), word) for word in words]
    if "runs/post" in words:  # the page says what happens in this one
        code, out, err = cmax_command(*words)
        assert (code, "was a surprise" in out) == (0, True), err
    else:
        code, _, err = cmax_command(*words, "--max-steps", 2)
        assert code in (0, 1), err  # the goal, or the step limit


def view(words, cmax_command, monkeypatch):
    """Of the run on the line before. Only `make viewer` starts a server."""
    films = []
    monkeypatch.setattr(pages, "serve", lambda address, news: films.append(news()))
    monkeypatch.setattr(pages, "offline_page", lambda film: films.append(film) or "")
    code, _, err = cmax_command(*words)
    assert (code, "robot" in {shape.role for f in films for shape in f.shapes}) == (0, True), err


def reproduce(words, cmax_command, monkeypatch):
    """Every cell is planned, its agent built and its table written. Its trials are made up."""

    def arrive(self, run, out, label):
        table = results.blank(2, run.repeats)
        table["status"], table["steps"] = cx.Status.GOAL, [1, 2]
        words[-1].mkdir(exist_ok=True)
        return table

    def build_once(name, options):
        """Building an arm takes seconds, so a domain's first variant stands for the others."""
        inspect.signature(parsing.find_domain(name)).bind(**options)
        if name not in DOMAINS:
            DOMAINS[name] = build(name, options)
        return DOMAINS[name]

    build = parsing.build_domain
    monkeypatch.setattr(parsing, "build_domain", build_once)
    monkeypatch.setattr(executor.Executor, "execute", arrive)
    code, _, err = cmax_command(*words)
    assert code == 0, err
    wanted = {*words} & {*declared()} or {*declared()}
    assert {path.stem for path in words[-1].glob("*.md")} == wanted
