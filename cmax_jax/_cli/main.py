"""The entry point: picks the command, and turns bad input into one message and exit code 2."""

import importlib
import importlib.metadata
import os
import sys
from collections.abc import Sequence

_USAGE = """\
usage: cmax run DOMAIN [flags]                        run one agent over many seeds
       cmax sweep DOMAIN --vary NAME=A,B,C [flags]    compare values of one setting
       cmax reproduce [NAME ...] --out DIR            regenerate the paper's tables and figures
       cmax check DOMAIN [flags]                      look for mistakes in a model

Add --help to a command for its flags."""
_COMMANDS = ("run", "sweep", "reproduce", "check")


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
    try:
        if not words or words[0] not in _COMMANDS:
            raise ValueError(f"choose a command: {', '.join(_COMMANDS)}; see cmax --help")
        return importlib.import_module(f"cmax_jax._cli.{words[0]}").main(words[1:]) or 0
    except (OSError, TypeError, ValueError) as error:
        if "--traceback" in words:
            raise
        print(f"cmax: {_in_terms_of_flags(error, words)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("cmax: interrupted; with --out, the same command continues", file=sys.stderr)
        return 130


def _in_terms_of_flags(error: Exception, words: Sequence[str]) -> str:
    """Errors begin with the name of the argument at fault; the user knows it as a flag."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    name, space, rest = str(error).partition(" ")
    flag = "--" + name.replace("_", "-")
    typed = {word.partition("=")[0].replace("_", "-") for word in words}
    return f"{flag}{space}{rest}" if flag in typed else str(error)
