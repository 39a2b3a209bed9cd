"""`cmax compare`: several agents or presets on the same seeds, with paired differences."""

import dataclasses
import json
import urllib.parse
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import tyro

from cmax_jax._cli import parsing
from cmax_jax._cli.selection import Selection
from cmax_jax._experiments import plots, results
from cmax_jax._experiments.plan import Run
from cmax_jax._files import write_atomically


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Selection):
    """Runs the same seeds with each agent, and compares each with the first."""

    agents: Annotated[str | None, tyro.conf.arg(metavar="A,B")] = None
    """The agents to compare, each as AGENT or AGENT:PRESET. The default is that of --agent."""
    presets: Annotated[str | None, tyro.conf.arg(metavar="A,B")] = None
    """Runs every agent with each of these presets."""


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options, task = parsing.parse_command(Options, "compare", words)
    entries = _entries(options)
    with options.executor() as executor:
        runs = {label: entry.plan(task, only_known=True) for label, entry in entries.items()}
        notes = _notes(options, runs)
        tables = {
            label: executor.execute(run, entries[label].out, label) for label, run in runs.items()
        }
    text = _table(runs, tables) + "".join(f"\n{note}\n" for note in notes)
    if options.out:
        _write(options.out / "compare", text, tables)
    if not options.json:
        print(text, end="")
        return
    baseline = next(iter(tables.values()))
    agents = [
        {
            "name": label,
            "settings": runs[label].describe(),
            "summary": dataclasses.asdict(results.Summary.of(table)),
            "difference": dataclasses.asdict(results.Difference.of(table, baseline))
            if row
            else None,
        }
        for row, (label, table) in enumerate(tables.items())
    ]
    print(json.dumps({"format": 1, "agents": agents, "notes": notes}))


def _entries(options: Options) -> dict[str, Options]:
    """The options of each run, by its label."""
    agents = [word.strip() for word in (options.agents or options.agent).split(",")]
    presets = (
        [f":{word.strip()}" for word in options.presets.split(",")] if options.presets else [""]
    )
    labels = [agent + preset for agent in agents for preset in presets]
    if len({*labels}) < max(2, len(labels)):
        raise ValueError(
            f"agents must name two or more different agents or presets, got {', '.join(labels)}"
        )
    return {
        label: dataclasses.replace(
            options,
            agent=label.partition(":")[0],
            preset=label.partition(":")[2] or options.preset,
            out=options.out
            and options.out / urllib.parse.quote(label.replace(":", "@"), safe="+@"),
        )
        for label in labels
    }


def _notes(options: Options, runs: dict[str, Run]) -> list[str]:
    """What makes the comparison less even than it looks."""
    notes, first = [], next(iter(runs.values()))
    if len({run.preset for run in runs.values()}) > 1:
        which = ", ".join(f"{run.agent} has {run.preset}" for run in runs.values())
        notes.append(f"The presets differ ({which}), so this compares their settings too.")
    for name, value in parsing.changes(
        options.set, options.expansions, first.domain.model.num_states
    ).items():
        lacking = [label for label, run in runs.items() if name not in run.settings]
        if len(lacking) == len(runs):
            first.changed({name: value})  # raises, with the names that there are
        notes += [f"There is no setting {name} in {', '.join(lacking)}."] * bool(lacking)
    return notes


def _table(runs: dict[str, Run], tables: dict[str, np.ndarray]) -> str:
    name, baseline = next(iter(tables.items()))
    rows = []
    for label, table in tables.items():
        summary, difference = results.Summary.of(table), results.Difference.of(table, baseline)
        mean, margin = difference.steps.mean, difference.steps.margin
        steps = "–" if mean is None else f"{mean:+.1f}"
        if mean is not None and margin is not None:
            steps += f" ({mean - margin:+.1f} to {mean + margin:+.1f})"
        low, high = (100 * end for end in difference.success_interval)
        paired = (
            f"{100 * difference.success:+.0f} ({low:+.0f} to {high:+.0f})",
            steps,
            str(difference.both_solved),
        )
        own = (
            label,
            runs[label].preset,
            f"{summary.successes} of {summary.trials}",
            str(summary.steps),
        )
        rows.append((*own, *(paired if label != name else [""] * 3)))
    header = (
        "Agent",
        "Preset",
        "Success",
        "Steps ± s.e.",
        "Δ success, points",
        "Δ steps",
        "Both solved",
    )
    return (
        f"{results.markdown(header, rows)}\nΔ is less {name}, seed by seed, with its 95% interval. "
        "Δ steps is among the seeds that both solved.\n"
    )


def _write(stem: Path, text: str, tables: dict[str, np.ndarray]) -> None:
    trials = (
        {"agent": label} | row for label, table in tables.items() for row in results.records(table)
    )
    write_atomically(stem.with_suffix(".md"), text)
    write_atomically(stem.with_suffix(".csv"), results.to_csv(trials))
    write_atomically(stem.with_suffix(".png"), plots.paired(tables))
