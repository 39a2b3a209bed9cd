"""The experiments that `cmax reproduce` runs."""

import tomllib
from pathlib import Path
from typing import Any


def declared() -> dict[str, Any]:
    """Each experiment's declaration, by name."""
    return tomllib.loads(Path(__file__).with_name("experiments.toml").read_text(encoding="utf-8"))
