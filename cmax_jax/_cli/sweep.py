"""`cmax sweep`: one setting across values and seeds."""

import contextlib
import dataclasses
import inspect
import json
import math
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tyro

from cmax_jax._cli import parsing
from cmax_jax._cli.selection import Selection
from cmax_jax._experiments import plots, results
from cmax_jax._experiments.executor import Executor
from cmax_jax._experiments.plan import Run
from cmax_jax._files import write_atomically


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Selection):
    """Runs the same seeds with each value of one setting, or of one of the domain's flags."""

    vary: Annotated[str, tyro.conf.arg(metavar="NAME=A,B,C")]
    """The setting or flag to vary, and the values to try, as in radius=0.01,0.02."""


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options, task = parsing.parse_command(Options, "sweep", words)
    name, equals, listed = options.vary.partition("=")
    name, texts = name.strip().replace("-", "_"), [text.strip() for text in listed.split(",")]
    if not (equals and all(texts)):
        raise ValueError(f"vary takes NAME=A,B,C, got {options.vary!r}")
    tables: Mapping[Any, np.ndarray]
    with options.executor() as executor:
        if _is_flag(task, name):
            runs = _for_each_flag(options, task, name, texts)
            run, tables = next(iter(runs.values())), _execute(executor, runs, name, options.out)
        else:
            run = options.plan(task, [name])
            values = [parsing.number("vary", text) for text in texts]
            if not all(map(math.isfinite, values)):
                raise ValueError(f"vary takes NAME=A,B,C with finite numbers, got {options.vary!r}")
            tables = sweep(executor, run, name, values, options.out)
    text = report(name, tables, options.out and options.out / "sweep")
    if options.json:
        points = [
            {"value": value, **dataclasses.asdict(results.Summary.of(table))}
            for value, table in tables.items()
        ]
        print(json.dumps({"format": 1, "settings": run.describe(), "vary": name, "points": points}))
    else:
        print(text)
        print(f"Compile {executor.compile_seconds:.1f} s, run {executor.run_seconds:.1f} s")


def sweep(
    executor: Executor, run: Run, name: str, values: Sequence[float], out: Path | None
) -> dict[float, np.ndarray]:
    """The trials for each value, in ascending order."""
    runs = {value: run.changed({name: value}) for value in sorted(values)}
    executor.variables = (name,) if isinstance(run.settings[name], float) else ()
    tables = _execute(executor, runs, name, out)
    executor.variables = ()
    return tables


def _execute(
    executor: Executor, runs: Mapping[Any, Run], name: str, out: Path | None
) -> dict[Any, np.ndarray]:
    return {
        value: executor.execute(run, out and out / _label(name, value), _label(name, value))
        for value, run in runs.items()
    }


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def _label(name: str, value: float | str) -> str:
    return f"{name}={urllib.parse.quote(_shown(value), safe='+')}"


def _is_flag(task: parsing.Task, name: str) -> bool:
    """A name that is both a flag and a setting is taken for the setting."""
    if name not in inspect.signature(parsing.find_domain(task.name)).parameters:
        return False
    if name not in task.defaults:
        return True
    try:
        presets = task.build()[1].presets.values()
    except ValueError:  # the domain may need the flag
        return True
    return not any(name in recipe.keywords for agents in presets for recipe in agents.values())


def _for_each_flag(
    options: Options, task: parsing.Task, name: str, texts: list[str]
) -> dict[Any, Run]:
    """All are planned first, so that a bad value is refused before any has run."""
    flag, values = name.replace("_", "-"), dict[Any, list[str]]()
    if isinstance(task.defaults.get(name), bool):
        if not {text.lower() for text in texts} <= {"true", "false"}:
            raise ValueError(f"vary takes true and false for {name}, got {', '.join(texts)}")
        values = {text.lower(): [f"--{'no-' * (text.lower() == 'false')}{flag}"] for text in texts}
    else:
        values = {text: [f"--{flag}", text] for text in texts}
        with contextlib.suppress(ValueError):
            values = dict(sorted((float(text), words) for text, words in values.items()))
    return {
        value: dataclasses.replace(
            options, out=options.out and options.out / _label(name, value)
        ).plan(parsing.Task(task.name, (*task.flags, *words), task.program))
        for value, words in values.items()
    }


def report(name: str, tables: Mapping[Any, np.ndarray], stem: Path | None) -> str:
    """A Markdown table. With a stem, it is also written, with a plot and all the trials."""
    summaries = [results.Summary.of(table) for table in tables.values()]
    rows = [
        (
            _shown(value),
            f"{summary.successes} of {summary.trials}",
            "{:.0%} to {:.0%}".format(*summary.success_interval),
            str(summary.steps),
            str(dataclasses.replace(summary.steps, error=summary.steps.margin)),
        )
        for value, summary in zip(tables, summaries, strict=True)
    ]
    text = results.markdown((name, "Success", "95% interval", "Steps ± s.e.", "95% interval"), rows)
    if stem:
        trials = ({name: v} | row for v, table in tables.items() for row in results.records(table))
        write_atomically(stem.with_suffix(".md"), text)
        write_atomically(stem.with_suffix(".csv"), results.to_csv(trials))
        write_atomically(
            stem.with_suffix(".png"), plots.against_setting(name, [*tables], summaries)
        )
    return text
