"""Runs one trial of a stored run again, from what its folder says."""

import csv
import dataclasses
import glob
import json
import re
import sys
import warnings
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmax_jax._cli import parsing
from cmax_jax._experiments import films
from cmax_jax._experiments.domain import as_stored
from cmax_jax._experiments.folder import FORMAT
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.plan import ELSEWHERE, Run, input_of
from cmax_jax._experiments.sharded import ShardedRunner
from cmax_jax._search.status import Status
from cmax_jax._viewer.shapes import Film

_KINDS = {
    **dict.fromkeys(("domain", "agent", "preset"), str),
    **dict.fromkeys(("options", "agent_settings"), dict),
    **dict.fromkeys(("max_steps", "first_seed", "seeds", "repeats"), int),
}


@dataclasses.dataclass(frozen=True)
class StoredRun:
    """A folder, and the settings in its `run.json`."""

    folder: Path
    settings: dict[str, Any]

    @staticmethod
    def read(folder: Path) -> "StoredRun":
        """Refuses a folder that holds no run."""
        if not (manifest := folder / "run.json").is_file():
            inner = sorted(folder.glob("*/run.json"))
            hint = f"try {inner[0].parent}" if inner else "name the --out of a `cmax run`"
            raise ValueError(f"{folder} has no run.json, so it is not the folder of a run: {hint}")
        try:
            record = json.loads(manifest.read_bytes())
            version, settings = record["format"], record["settings"]
            whole = all(isinstance(settings.get(name), kind) for name, kind in _KINDS.items())
        except (AttributeError, KeyError, TypeError, ValueError):
            version, whole = FORMAT, False
        if version != FORMAT:
            raise ValueError(f"{manifest} has format {version}; this release reads {FORMAT}")
        if not whole:
            raise ValueError(f"{manifest} is not the record of a run")
        return StoredRun(folder, settings)

    def replay(
        self, seed: int | None, copies: Mapping[str, Any], files: Path | None, allowed: str | None
    ) -> Film:
        """`copies` replace the options that name files, and the rest are looked for in `files`."""
        first, name = self.settings["first_seed"], self.settings["domain"]
        if seed is not None and seed not in range(first, end := first + self.settings["seeds"]):
            raise ValueError(f"seed must be one of the run's, {first} to {end - 1}; got {seed}")
        # The folder may be a stranger's, and so may not choose which code runs.
        if name != allowed and name not in parsing.installed("cmax_jax.domains"):
            raise ValueError(
                f"replaying this trial would import and call {name!r:.80}. If you trust that code, "
                "give its name as --domain"
            )
        Machine().prepare()
        with jax.enable_x64(bool(self.settings.get("x64"))):
            return self._replayed(self._plan(copies, files), seed)

    def _plan(self, copies: Mapping[str, Any], files: Path | None) -> Run:
        stored, name = self.settings, self.settings["domain"]
        options = {
            option: copies.get(option) or self._option(value, files)
            for option, value in stored["options"].items()
        }
        domain = parsing.build_domain(name, options)
        if former := {k: v for k, v in domain.former_options.items() if k not in stored["options"]}:
            domain = parsing.build_domain(name, options := options | former)
        if domain.view is None:
            raise ValueError(f"{name} has no 3D view. Its picture is {self.folder / 'trial.png'}")
        now = _digests(input_of(options, domain))
        if changed := [file for file, digest in _digests(stored) - now]:
            raise ValueError(
                f"{min(changed)} is missing, or has changed since the run. Give --files a folder "
                "that has the files as they were"
            )
        return Run.plan(
            name,
            options,
            as_stored(domain, stored["agent"], stored["preset"], stored["agent_settings"]),
            changes={setting: float(v) for setting, v in stored["agent_settings"].items()},
            repeat=stored["repeats"],
            **{key: stored[key] for key in ("agent", "preset", "max_steps", "seeds", "first_seed")},
        )

    def _option(self, value: Any, files: Path | None) -> Any:
        """Undoes what JSON did to it. A file is known by its name and its digest."""
        if isinstance(value, str) and re.fullmatch(r"\(\)|[(\[]\w*Path\(.*", value):
            paths = re.findall(r"Path\('(.*?)'\)", value)
            return tuple(self._located(Path(path), files) for path in paths)
        if isinstance(value, str) and Path(value).parent == Path(ELSEWHERE):
            return self._located(Path(value), files)
        if not isinstance(value, dict):
            return tuple(value) if isinstance(value, list) else value
        name = glob.escape(Path(str(value.get("name"))).name)
        near = (f for place in (self.folder.parent, Path()) for f in place.glob(name))
        for file in files.rglob(name) if files else (*self.folder.rglob(name), *near):
            if file.is_file() and sha256(file.read_bytes()).hexdigest() == value.get("sha256"):
                return file
        raise ValueError(
            f"replaying this trial needs the file {name} as it was for the run, and "
            + (
                f"{files} does not have it"
                if files
                else "it was not found: give --files its folder"
            )
        )

    def _located(self, path: Path, files: Path | None) -> Path:
        """A folder whose full path was not stored. The digests tell whether it is the right one."""
        if path.parent != Path(ELSEWHERE):
            return path
        name = glob.escape(path.name)
        near = (found for place in (self.folder.parent, Path()) for found in place.glob(name))
        if files and files.absolute().name == path.name:
            return files
        if found := next(files.rglob(name) if files else near, files):
            return found
        raise ValueError(f"replaying this trial needs the folder {path.name}: give it as --files")

    def _replayed(self, run: Run, seed: int | None) -> Film:
        if seed is None:
            seed = next((s for s in run.seeds if s not in run.domain.invalid), run.seeds[0])
        if reason := run.domain.invalid.get(seed):
            raise ValueError(f"seed {seed} has no trial to show: {reason}")
        print(f"Seed {seed} was not recorded, so it is run again", file=sys.stderr)
        # With the run's own number of seeds, this is the program that the run compiled.
        runner = ShardedRunner(
            run.domain,
            run.recipe(),
            max_steps=run.max_steps,
            num_seeds=len(run.seeds),
            repeats=run.repeats,
            record=True,
            identity=run.identity(),
        )
        runner.compile()
        *_, last = runner.run(np.array([seed]), run.settings)
        assert last.first is not None
        status, steps = Status(int(last.outcomes.status[0])).name.lower(), last.outcomes.steps[0]
        if (then := self._result(seed)) not in (None, (status, str(steps))):
            warnings.warn(
                f"the replay is not the trial that was stored, whose status and moves were {then}. "
                "Another machine or release can round differently",
                stacklevel=1,
            )
        title = f"{run.domain_name}: {films.title_of(run, seed, last.outcomes)}"
        return films.film_of(
            run.domain, last.first.trial(), last.first.whole(), run.settings, title
        )

    def _result(self, seed: int) -> tuple[str | None, str | None] | None:
        if not (path := self.folder / "trials.csv").is_file():
            return None
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            lines = (line for line in file if line.endswith("\n"))  # any other was cut short
            rows = (row for row in csv.DictReader(lines) if row.get("seed") == str(seed))
            return next(((row.get("status"), row.get("steps")) for row in rows), None)


def _digests(settings: Mapping[str, Any]) -> set[tuple[Any, Any]]:
    named = (value for value in settings["options"].values() if isinstance(value, dict))
    return {*settings.get("files", {}).items(), *((v.get("name"), v.get("sha256")) for v in named)}
