"""`cmax bench`: steps a second and memory against the size of a batch, checked against a CPU."""

import dataclasses
import inspect
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import jax
import tyro

from cmax_jax._arrays import checks
from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._cli import parsing
from cmax_jax._cli.selection import Selection
from cmax_jax._experiments import results, throughput
from cmax_jax._experiments.machine import MAX_LANES, Machine
from cmax_jax._experiments.plan import MAX_SEEDS, Run
from cmax_jax._files import write_atomically

_ON_A_CPU, _ON_AN_ACCELERATOR = (1, 4, 16), (64, 1024, 8192)
_HEADER = "Domain", "Batch", "Steps a second", "MB", "Compiling, s", "Arrived", "On a CPU", "Same"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Measures speed and memory on this machine's first device, for several sizes of batch.

    With no DOMAIN, it measures each installed domain that needs no flags.
    """

    out: Path
    """A folder for the table, bench.md, its numbers, bench.json, and a plot, bench.png."""
    batches: Annotated[str | None, tyro.conf.arg(metavar="A,B,C")] = None
    """How many trials run side by side. By default 64,1024,8192, or 1,4,16 on a CPU."""
    refills: int = 8
    """Each batch size is timed on this many times as many trials."""
    checked: int = 8
    """How many seeds are also run on a CPU, to check that they give the same results."""
    agent: str = "cmax"
    """One of the domain's agents."""
    preset: str | None = None
    """A named set of settings. The default is the domain's first that has the agent."""
    max_steps: int | None = None
    """The most moves in a trial. The default depends on the domain."""
    traceback: bool = False
    """Show where an error was raised."""


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    if words and not words[0].startswith("-"):
        options, task = parsing.parse_command(Options, "bench", words)
        tasks = [task]
    else:
        options = parsing.parse(Options, words, "cmax bench [DOMAIN]")
        tasks = [parsing.Task(name, (), "cmax bench") for name in _domains_without_flags()]
    checks.check_count("refills", options.refills, most=1000)
    checks.check_count("checked", options.checked, most=10_000)
    if (options.out / "bench.json").exists():
        raise ValueError(f"out folder {options.out} holds an earlier benchmark: choose another")
    Machine().prepare()
    batches, rows = _batches(options), []
    for task in tasks:
        for row in _measured(options, task, batches):
            rows.append(row)
            _write(options.out, rows)  # each time, so that an interruption loses nothing
    print(_table(rows))


def _domains_without_flags() -> list[str]:
    def needs_flags(name: str) -> bool:
        arguments = inspect.signature(parsing.find_domain(name)).parameters
        return arguments.keys() != parsing.defaults_of(name).keys()

    names = sorted(parsing.installed("cmax_jax.domains"))
    return [name for name in names if not needs_flags(name)]


def _batches(options: Options) -> Sequence[int]:
    if options.batches is None:
        return _ON_AN_ACCELERATOR if on_accelerator() else _ON_A_CPU
    sizes = options.batches.replace(",", " ").split()
    most = min(MAX_LANES, MAX_SEEDS // options.refills)
    if not sizes or not all(size.isdecimal() and 1 <= int(size) <= most for size in sizes):
        raise ValueError(f"batches must be numbers from 1 to {most}, got {options.batches!r}")
    return sorted({*map(int, sizes)})


def _measured(options: Options, task: parsing.Task, batches: Sequence[int]) -> Iterator[Any]:
    """A row for each size of batch, up to the first that does not fit."""
    with redirect_stdout(sys.stderr):
        seeds = min(options.checked, task.build()[1].num_instances or options.checked)
        chosen = {name: getattr(options, name) for name in ("agent", "preset", "max_steps")}
        run = Selection(seeds=seeds, **chosen).plan(task)
        if not throughput.valid_seeds(run):
            raise ValueError(
                f"checked must be raised, because the first {seeds} seeds are all invalid"
            )
        print(f"{task.name}: running {seeds} trials on a CPU")
        expected = _on_a_cpu(task, run)
        for lanes in batches:
            print(f"{task.name}: compiling and timing a batch of {lanes}")
            found = throughput.measure(run, lanes, options.refills * lanes)
            row = {"domain": task.name, "batch": lanes, "settings": run.describe()}
            yield row | ({} if found is None else found._asdict() | {"on_a_cpu": expected})
            if found is None:
                return


def _on_a_cpu(task: parsing.Task, run: Run) -> list[dict[str, Any]]:
    """In another process, since a program is traced for its process's default device."""
    flags = [f"--seeds={len(run.seeds)}", f"--max-steps={run.max_steps}", "--json"]
    flags += f"--agent={run.agent}", f"--preset={run.preset}"
    child = subprocess.run(
        [sys.executable, "-m", "cmax_jax", "run", task.name, *task.flags, *flags],
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    if child.returncode:
        raise ValueError(f"{task.name} failed on a CPU: {child.stderr.strip()}")
    trials = json.loads(child.stdout)["trials"]
    return [trial for trial in trials if trial["seed"] not in run.domain.invalid]


def _table(rows: list[dict[str, Any]]) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        if "trials" not in row:
            return ["does not fit in memory", *[""] * 5]
        here, there = (
            [(trial["status"], trial["steps"], trial["wrong_moves"]) for trial in row[side]]
            for side in ("first_trials", "on_a_cpu")
        )
        counts = [sum(trial[0] == "goal" for trial in side) for side in (here, there)]
        counts.append(sum(a == b for a, b in zip(here, there, strict=True)))
        return [
            f"{row['steps_a_second']:,.0f}",
            "unknown" if row["megabytes"] is None else f"{row['megabytes']:,.1f}",
            f"{row['compile_seconds']:.0f}",
            *(f"{count} of {len(here)}" for count in counts),
        ]

    return results.markdown(_HEADER, ([r["domain"], f"{r['batch']:,}", *cells(r)] for r in rows))


def _write(out: Path, rows: list[dict[str, Any]]) -> None:
    from cmax_jax._experiments import plots  # matplotlib is slow to import

    device = f"{jax.local_devices()[0].device_kind}, JAX {jax.__version__}"
    out.mkdir(parents=True, exist_ok=True)
    record = {"format": 1, "device": device, "rows": rows}
    write_atomically(out / "bench.json", json.dumps(record, indent=1) + "\n")
    write_atomically(out / "bench.md", f"Measured on {device}.\n\n{_table(rows)}\n")
    write_atomically(out / "bench.png", plots.against_batch(device, rows))
