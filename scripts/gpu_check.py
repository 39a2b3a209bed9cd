"""Compiles `cmax run` for an H100, which need not be here, and counts what the program would do.

Run it with `make gpu-check`. Name domains, DOMAIN:PRESET or `lanes` to check only those. Nothing
runs on a GPU, so this says nothing of time.
It exits 1 if a count is over its limit.
"""

import contextlib
import math
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from gpu_counts import Module
from jax.experimental import topologies

import cmax_jax as cx
from cmax_domains import (
    arm,
    door,
    icy_grid,
    maps,
    motion,
    pick_place,
    pushing,
    reach,
    scene,
    vehicles,
)
from cmax_jax._experiments.sharded import ShardedRunner

LANES = 8192
MOST_WAITS = 100
"""In a round of a default preset."""
_UNASKED: dict[str, float] = {"waiting loops": 3, "round waits": 0, "start waits": 0}
LIMITS: dict[str, dict[str, float]] = {
    "icy-grid:tuned": _UNASKED,
    "icy-grid:paper": _UNASKED,
    "pushing:paper-table": {
        "waiting loops": 3,
        "round kernels": 10_000,
        "tables copied": 15,  # the network's layers and Adam's moments, which every update rewrites
    },
    "pushing:tuned": {
        "waiting loops": 8,
        "round kernels": 10_000,
        "MB a lane": 2.5,
        "tables copied": 2,  # the guide's field of 12 kB
    },
    "reach:tuned": {"tables copied": 4},
    # These two miss MOST_WAITS, for the reasons in docs/performance.md. They must get no worse.
    "motion:tuned": {"round waits": 160, "tables copied": 1},
    "scene:tuned": {"round waits": 11_692},
}
# NVIDIA's figures for the H100 SXM, in the text form of XLA's GpuTargetConfigProto.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{major: 9}",
}


def h100() -> jax.NamedSharding:
    """One device that XLA compiles for by its description."""
    device = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    versions = "dnn_version_info {major: 9 minor: 7} runtime_version {major: 12 minor: 9}"
    target = f'gpu_device_info {{{device}}} platform_name: "CUDA" {versions}'
    target += ' device_description_str: "NVIDIA H100 80GB HBM3"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    mesh = jax.sharding.Mesh(np.array(topology.devices), ("device",))
    return jax.NamedSharding(mesh, jax.sharding.PartitionSpec("device"))


def empty_map() -> cx.Domain:
    """256 by 256. The program does not depend on the walls."""
    with tempfile.TemporaryDirectory() as folder:
        grid, scenario = Path(folder, "a.map"), Path(folder, "a.scen")
        grid.write_text("height 256\nwidth 256\nmap\n" + ("." * 256 + "\n") * 256)
        scenario.write_text("version 1\n" + "0 a 256 256 0 0 255 255 0\n" * 2)
        return maps.domain(grid, scenario)


def can_scene() -> cx.Domain:
    """The example in which a can is pushed round a rail."""
    folder = Path(__file__).parents[1] / "examples" / "scenes"
    model, world = folder / "can.xml", folder / "can_world.xml"
    return scene.domain(model=model, world=world, body="can", goal=(0.25, 0, 0.025), engine="mjx")


DOMAINS: dict[str, Callable[[], cx.Domain]] = {
    "icy-grid": icy_grid.domain,
    "map": empty_map,
    "door": door.domain,
    "pick-place": pick_place.domain,
    "arm": arm.domain,
    "pushing": pushing.domain,
    "reach": reach.domain,
    "motion": motion.domain,
    "scene": can_scene,
    "vehicle": lambda: vehicles.domain("cart"),
}
PRESETS = {
    "pushing": ("tuned", "paper", "paper-table"),
    **dict.fromkeys(("reach", "motion", "scene", "vehicle"), ("tuned",)),
}
"""Where they are not `tuned` and `paper`."""


def as_on_a_gpu() -> contextlib.AbstractContextManager[object]:
    """Makes what is traced meanwhile choose an accelerator's layouts and loops."""
    return mock.patch("jax.default_backend", return_value="gpu")


def long_run() -> list[str]:
    """Runs the accelerator's loop on the CPU for the default grid, and names the limits missed."""
    domain, seeds = icy_grid.domain(), np.arange(1000, 101_000)
    with as_on_a_gpu():
        runner = ShardedRunner(
            domain, domain.recipe(), max_steps=domain.max_steps, num_seeds=len(seeds), devices=1
        )
        runner.compile()
    calls = 0
    for snapshot in runner.run(seeds, {}):
        calls, rounds, steps = calls + 1, snapshot.rounds, snapshot.outcomes.steps.sum()
    # The loop asks whether to go on once a stretch and once more, and then the host reads back.
    waits, busy = rounds // math.prod(runner.pace) + 2 * calls, steps / (rounds * runner.lanes)
    print(
        f"{len(seeds):,} seeds of icy-grid on {runner.lanes:,} lanes: {rounds:,} rounds, "
        f"one wait in {rounds / waits:.0f}, lanes {busy:.1%} busy"
    )
    return ["lanes: over one wait in 16 rounds"] * (16 * waits > rounds) + [
        "lanes: under 80% busy"
    ] * int(busy < 0.8)


def count(domain: cx.Domain, preset: str) -> dict[str, float]:
    """The figures of one agent's program."""
    recipe = domain.recipe("cmax", preset)
    jax.eval_shape(lambda: recipe().init(*domain.make_trial(jax.numpy.int32(0))[:4]))  # its tables
    with as_on_a_gpu():
        runner = ShardedRunner(
            domain,
            recipe,
            max_steps=domain.max_steps,
            num_seeds=100_000,
            devices=1,
            lanes=LANES,
            memory=2**40,
        )
        compiled = runner.lower(h100())[0][1].compile()
    module, memory = Module(compiled.as_text() or ""), compiled.memory_analysis()
    assert memory is not None
    figures: dict[str, float] = {"waiting loops": module.waiting_loops()}
    for name, work in zip(("round", "start"), module.round_and_start(), strict=True):
        figures |= {f"{name} kernels": work.kernels, f"{name} waits": work.waits}
        figures |= {f"{name} kB a lane": round(work.bytes / LANES / 1e3, 1)}
        figures |= {f"{name} open loops": work.open_loops}
    figures["tables copied"] = module.tables_copied(LANES)
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    held += memory.output_size_in_bytes - memory.alias_size_in_bytes
    return figures | {"MB a lane": round(held / LANES / 1e6, 2)}


def main(names: list[str]) -> int:
    """Prints a Markdown table."""
    every = [
        f"{name}:{preset}" for name in DOMAINS for preset in PRESETS.get(name, ("tuned", "paper"))
    ]
    if unknown := set(names) - {*every, *DOMAINS, "lanes"}:
        sys.exit(f"unknown domain {min(unknown)!r}: choose from {', '.join(DOMAINS)}")
    chosen = [row for row in every if not names or {row, row.partition(":")[0]} & {*names}]
    over = []
    for number, row in enumerate(chosen):
        name, preset = row.split(":")
        figures = count(DOMAINS[name](), preset)
        if number == 0:
            print(f"| program | {' | '.join(figures)} |\n|{' --- |' * (len(figures) + 1)}")
        print(f"| {row} | {' | '.join(f'{value:,}' for value in figures.values())} |", flush=True)
        held = preset == "tuned" or row in LIMITS
        limits = (
            {"tables copied": 0, "round waits": MOST_WAITS} | LIMITS.get(row, {}) if held else {}
        )
        over += [
            f"{row}: {key} is over {most}" for key, most in limits.items() if figures[key] > most
        ]
    if not names or "lanes" in names:
        over += long_run()
    print(*over, sep="\n")
    return bool(over)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
