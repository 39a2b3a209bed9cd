"""The entry point: picks the command, and turns bad input into one message and exit code 2."""

import contextlib
import importlib
import importlib.metadata
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from cmax_jax._experiments.cluster import ClusterFailed
from cmax_jax._experiments.hosts import Served
from cmax_jax._robot.execute import RobotFault
from cmax_jax._stored import identity

_USAGE = """\
usage: cmax run DOMAIN [flags]                        run one agent over many seeds
       cmax sweep DOMAIN --vary NAME=A,B,C [flags]    compare values of one setting or flag
       cmax compare DOMAIN --agents A,B [flags]       compare agents on the same seeds
       cmax drive DOMAIN --command LINE [flags]       drive a robot in real time
       cmax view DIR [--seed N] [--html FILE]         play a run's trial in a browser
       cmax reproduce [NAME ...] --out DIR            regenerate the paper's tables and figures
       cmax bench [DOMAIN] --out DIR [flags]          measure speed and memory on this machine
       cmax check DOMAIN [flags]                      look for mistakes in a model

Add --help to a command for its flags."""
_COMMANDS = ("run", "sweep", "compare", "drive", "view", "reproduce", "bench", "check")


def main(words: Sequence[str] | None = None) -> int:
    """Runs `cmax` and returns its exit code."""
    words = list(sys.argv[1:] if words is None else words)
    if words[:1] in (["-h"], ["--help"]):
        print(_USAGE)
        return 0
    if words == ["--version"]:
        print(importlib.metadata.version("cmax-jax"))
        return 0
    # Each core is a device of its own, so LAPACK's threads would only fight over them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    identity.begin_command()
    try:
        if not words or words[0] not in _COMMANDS:
            raise ValueError(f"choose a command: {', '.join(_COMMANDS)}; see cmax --help")
        with _as_a_command():
            return importlib.import_module(f"cmax_jax._cli.{words[0]}").main(words[1:]) or 0
    except Served:
        return 0
    except KeyboardInterrupt:
        cause, code = "stopped by SIGINT; with --out, the same command continues", 130
    except SystemExit as stop:
        if not isinstance(stop.code, int) or stop.code <= 128:
            raise
        name = signal.Signals(stop.code - 128).name
        cause, code = f"stopped by {name}; with --out, the same command continues", stop.code
    except (ClusterFailed, OSError, RobotFault, TypeError, ValueError) as error:
        if "--traceback" in words:
            raise
        cause, code = _in_terms_of_flags(error, words), 2
        if isinstance(error, ClusterFailed):
            cause, code = f"{error}; the same command continues", 1
        elif words[:1] == ["drive"] and isinstance(
            error, RobotFault | ConnectionError | TimeoutError
        ):
            cause, code = f"fault: {error}", 3
    print(f"cmax: {cause}", file=sys.stderr)
    return code


@contextlib.contextmanager
def _as_a_command() -> Iterator[None]:
    """SIGTERM unwinds as Ctrl-C does, and a warning is one line."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            stack.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda text, *_, **__: print(
            f"cmax: warning: {text}", file=sys.stderr
        )
        yield


def _in_terms_of_flags(error: Exception, words: Sequence[str]) -> str:
    """Errors begin with the name of the argument at fault; the user knows it as a flag."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    name, space, rest = str(error).partition(" ")
    flag = "--" + name.replace("_", "-")
    typed = {word.partition("=")[0].replace("_", "-") for word in words}
    return f"{flag}{space}{rest}" if flag in typed else str(error)
