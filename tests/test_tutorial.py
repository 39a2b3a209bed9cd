"""Follows the tutorial in an empty folder: saves its files, runs its commands, reads the output."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_docs import text


@pytest.mark.slow
def test_the_tutorials_commands_print_what_it_shows(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed, checked = "", 0
    # The one block that is marked `bash` installs the library, which the tests already have.
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text("tutorial.md"), re.DOTALL):
        if language == "python":
            with (tmp_path / re.match(r"# (\w+\.py)", block)[1]).open("a") as file:
                file.write(block)
        elif language == "sh":
            done = subprocess.run(
                ["bash", "-ec", block],
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                capture_output=True,
                encoding="utf-8",
            )
            assert done.returncode == 0, done.stderr
            printed = done.stdout
        elif language == "text":
            shown = block.splitlines()
            assert [line for line in printed.splitlines() if line in shown] == shown, printed
            checked += 1
    assert checked == 5
    for name in re.findall(r"`(runs/\S+\.\w+)`", text("tutorial.md")):
        assert (tmp_path / name).is_file()
