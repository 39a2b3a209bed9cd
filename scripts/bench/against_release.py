"""This checkout and the last release in turns, so that a machine's moods hit both alike."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

RELEASE = "e159ed5"
ROOT = Path(__file__).resolve().parents[2]
_CHANGES = (
    "--seeds 4 --first-seed 100",
    "--seeds 1",
    "--seeds 6",
    "--seeds 4 --max-steps 150",
    "--seeds 4 --out run",
)


@contextlib.contextmanager
def source() -> Iterator[Path]:
    """The release's source, from the git history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def environment(tree: Path) -> dict[str, str]:
    """That of a process which is to import this source, and use the CPU."""
    return os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": f"{tree}:{tree}/domains"}


def steps(old: Path, domain: str, preset: str, rounds: int) -> None:
    """Prints the ratio of the steps a second: the median over turns on one core."""
    cores = sorted(os.sched_getaffinity(0))
    sides = [
        _start(tree, core, domain, preset) for tree, core in ((old, cores[0]), (ROOT, cores[-1]))
    ]
    for side in sides:  # they compile on a core each, and then share one
        _ask(side)
        for thread in os.listdir(f"/proc/{side.pid}/task"):
            os.sched_setaffinity(int(thread), cores[-1:])
    then, now = zip(*([_ask(side) for side in sides] for _ in range(rounds)), strict=True)
    for side in sides:
        side.communicate()
    if preset == "paper" and then[0]["steps"] != now[0]["steps"]:
        sys.exit(f"the paper preset of {domain} takes other steps than in {RELEASE}")
    ratios = [b["rate"] / a["rate"] for a, b in zip(then, now, strict=True)]
    rates = " against ".join(
        f"{statistics.median(r['rate'] for r in side):,.0f}" for side in (now, then)
    )
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(
        f"{f'{domain}, {preset}':<26}{statistics.median(ratios):.2f}x {RELEASE} ({spread}):",
        f"{rates} steps/s",
        flush=True,
    )


def start_up(old: Path) -> None:
    """Prints the time of `cmax run pushing --out` with nothing stored, and then repeated."""
    seconds = []
    for tree in (old, ROOT):
        with tempfile.TemporaryDirectory() as cache:
            seconds.append([_command(tree, cache, f"pushing --out run{n}") for n in range(3)])
    for label, pick in (
        ("nothing stored", lambda times: times[0]),
        ("repeated", lambda times: min(times[1:])),
    ):
        then, now = map(pick, seconds)
        print(
            f"{label:<26}{now / then:.2f}x {RELEASE}'s time: {now:.1f} s against {then:.1f}",
            flush=True,
        )


def variations(domain: str) -> None:
    """Prints the time of each small change to a command, beside that of repeating it."""
    with tempfile.TemporaryDirectory() as cache:
        first, *again = (_command(ROOT, cache, f"{domain} --seeds 4") for _ in range(3))
        print(f"{domain:<26}{first:.1f} s at first, {min(again):.1f} s repeated", flush=True)
        for change in _CHANGES:
            seconds = _command(ROOT, cache, f"{domain} {change}")
            print(f"  {change:<32}{seconds / min(again):.2f}x: {seconds:.1f} s", flush=True)


def _command(tree: Path, cache: str, words: str) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "cmax_jax", "run", *words.split()],
        env=environment(tree) | {"JAX_COMPILATION_CACHE_DIR": cache},
        cwd=cache,
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - began


def _start(tree: Path, core: int, *words: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, str(Path(__file__).with_name("measurements.py")), "turns", *words],
        env=environment(tree),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, [core]),
    )


def _ask(side: subprocess.Popen[str]) -> dict[str, Any]:
    assert side.stdin
    assert side.stdout
    print(file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())
