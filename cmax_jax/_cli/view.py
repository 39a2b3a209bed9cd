"""`cmax view`: a trial of a stored run, in a browser."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import tyro

from cmax_jax._cli import parsing
from cmax_jax._cli.replay import StoredRun
from cmax_jax._files import write_atomically
from cmax_jax._viewer import storage
from cmax_jax._viewer.address import Address
from cmax_jax._viewer.shapes import Film


@dataclasses.dataclass(frozen=True)
class Options:
    """Plays one trial of a run in a browser, until you press Ctrl-C."""

    folder: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The folder that `cmax run` was given as --out."""
    seed: int | None = None
    """Which trial to show. By default the first, which was recorded. Any other is run again."""
    html: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """Write one page that works offline, instead of serving."""
    files: Annotated[Path | None, tyro.conf.arg(metavar="FOLDER")] = None
    """Where the run's robot, scene or map is now, if the run's folder has no copy of it."""
    domain: Annotated[str | None, tyro.conf.arg(metavar="MODULE:FUNCTION")] = None
    """Allows a domain of your own to be imported, to run a trial again."""
    address: Address = dataclasses.field(default_factory=Address)
    traceback: bool = False
    """Show where an error was raised."""


def main(words: Sequence[str]) -> None:
    """Runs the command."""
    options: Options = parsing.parse(Options, words, "cmax view")
    if options.html is None:
        options.address.check()
    elif options.html.is_dir() or not options.html.parent.is_dir():
        raise ValueError(f"html must name a file in a folder that exists, got {options.html}")
    elif _is_other_file(options.html, options.folder):
        raise ValueError(
            f"html names {options.html}, which is no web page and may be a file of the run or of "
            "yours: choose a name that ends in .html"
        )
    film = chosen_film(options)
    from cmax_jax._viewer import pages  # viser is slow to import

    if options.html:
        write_atomically(options.html, pages.offline_page(film))
        print(f"Wrote {options.html}")
        return
    with contextlib.suppress(KeyboardInterrupt):
        films = iter([film])
        pages.serve(options.address, lambda: next(films, None))


def _is_other_file(page: Path, folder: Path) -> bool:
    """Whether writing the page would replace something else, or take a name that the run needs."""
    if page.suffix.lower() in (".html", ".htm"):
        return False
    if page.is_file() and page.stat().st_size:
        with page.open("rb") as file:
            return not file.read(64).lstrip().lower().startswith(b"<!doctype html")
    return page.parent.resolve().is_relative_to(folder.resolve())


def chosen_film(options: Options) -> Film:
    """The recorded trial, or else a replay."""
    run, stored = StoredRun.read(options.folder), storage.load(options.folder)
    if stored and options.seed in (None, stored.seed):
        return stored.film
    with contextlib.redirect_stdout(sys.stderr):
        paths = stored.paths if stored and not options.files else {}
        return run.replay(options.seed, paths, options.files, options.domain)
