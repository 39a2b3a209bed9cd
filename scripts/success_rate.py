"""Runs the driver on a simulated robot once for each seed, compiling only once."""

import contextlib
import io
import re

import numpy as np
import tyro
from drive import drive


def measure(
    domain: str,
    command: str,
    seeds: int,
    max_steps: int,
    first_seed: int = 1000,
    preset: str | None = None,
) -> None:
    """Prints how many runs reach the goal, and in how many moves.

    Args:
        domain: The driver's domain.
        command: The robot's command line, to which --seed is added.
        seeds: How many runs.
        max_steps: The most moves in each.
        first_seed: The seed of the first.
        preset: The driver's preset.
    """
    moves = []
    for seed in range(first_seed, first_seed + seeds):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            drive(
                domain,
                command=f"{command} --seed {seed}",
                preset=preset,
                seed=seed,
                max_steps=max_steps,
            )
        ((status, count),) = re.findall(r"(\w+) after (\d+) moves", output.getvalue())
        print(f"seed {seed}: {status} after {count} moves", flush=True)
        moves += [int(count)] if status == "GOAL" else []
    error = np.std(moves, ddof=1) / np.sqrt(len(moves))
    print(f"{len(moves)} of {seeds} reached the goal, in {np.mean(moves):.1f} ± {error:.1f} moves")


if __name__ == "__main__":
    tyro.cli(measure)
