"""The default preset's steps on unknown maps, as a share of the optimal replanner's."""

import functools
from pathlib import Path

import harness
import numpy as np
import tyro
from replanner import controller

from cmax_domains import maps
from cmax_domains.maps.files import read_map

_MAX_STEPS = 100_000


def main(
    data: Path, names: tuple[str, ...], scenario: str = ".map.scen", problems: int = 50
) -> None:
    """Prints a row for each map.

    Args:
        data: A folder with Moving AI's maps and scenarios.
        names: The maps.
        scenario: What follows a map's name in that of its scenario.
        problems: How many of each scenario, evenly spaced.
    """
    print("| Map | Success | CMAX | Optimal replanner | Ratio |\n" + "| --- " * 5 + "|")
    for name in names:
        domain = maps.domain(data / f"{name}.map", data / f"{name}{scenario}")
        seeds = harness.evenly_spaced(domain, problems)
        peer = functools.partial(controller, read_map(data / f"{name}.map").shape)
        found = [harness.run(domain, c, seeds, _MAX_STEPS) for c in (harness.ours(domain), peer)]
        ours, theirs = (np.mean([result.moves for result in results]) for results in found)
        solved = f"{sum(result.solved for result in found[0])} of {len(seeds)}"
        print(
            f"| {name} | {solved} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |", flush=True
        )


if __name__ == "__main__":
    tyro.cli(main)
