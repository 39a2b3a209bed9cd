"""The measurements of the benchmark. Each runs in a process of its own, pinned to one core."""

import ctypes
import importlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import icy_grid, maps

FIRST_SEED = 1000


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the seconds until it was ready."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def batch(domain: cx.Domain, seeds: int, max_steps: int) -> tuple[cx.Trial, Any, float]:
    """Trials, a compiled `rollout_batch` for the paper's CMAX, and the seconds of compiling."""
    trials = jax.lax.map(domain.make_trial, FIRST_SEED + jnp.arange(seeds))
    agent = domain.recipe("cmax", "paper")()
    run = jax.jit(lambda trials: cx.rollout_batch(agent, domain.world_step, trials, max_steps))
    return trials, *timed(lambda: run.lower(trials).compile())


def icy() -> dict[str, float]:
    """The icy grid at 80% ice beside the C++ peer. The better of two alternating runs counts."""
    trials, run, compile_seconds = batch(icy_grid.domain(ice=0.8), 2048, 100_000)
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("icy_cmax.cpp"), f"{folder}/peer.so"
        flags = "-O3", "-march=native", "-std=c++17", "-shared", "-fPIC"
        subprocess.run(["c++", *flags, source, "-o", library], check=True)
        peer = ctypes.CDLL(library)
    steps = np.zeros(2048, np.int32)
    arrays = [np.array(array) for array in (trials.world, trials.start, trials.goal)]
    arguments = 2048, 100, *(array.ctypes for array in arrays), 5, 100_000, steps.ctypes
    rounds = [(timed(peer.run, *arguments), timed(run, trials)) for _ in range(2)]
    if not np.array_equal(rounds[0][1][0].steps, steps):
        raise AssertionError("cmax-jax and the C++ peer took different steps")
    theirs, ours = (
        steps.sum() / min(each[1] for each in side) for side in zip(*rounds, strict=True)
    )
    return {"ours": ours, "peer": theirs, "compile": compile_seconds}


def pushing() -> dict[str, float]:
    """Seconds for an executed step, beside the plain peer's on the same instances."""
    import plain_pushing

    from cmax_domains.pushing import domain

    trials, run, compile_seconds = batch(domain(), 2, 20)
    outcomes, seconds = timed(run, trials)
    tasks = np.array(trials.start, float), np.array(trials.goal, float), [20] * 2
    steps, peer_seconds = timed(lambda: sum(map(plain_pushing.run, *tasks)))
    ours = seconds / int(outcomes.steps.sum())
    return {"ours": ours, "peer": peer_seconds / steps, "compile": compile_seconds}


def states(size: str) -> dict[str, float]:
    """Seconds for a step on a grid of that side."""
    trials, run, compile_seconds = batch(icy_grid.domain(0.8, int(size)), 512, 1000)
    outcomes, seconds = min((timed(run, trials) for _ in range(2)), key=lambda pair: pair[1])
    return {"ours": seconds / int(outcomes.steps.sum()), "compile": compile_seconds}


def expansion(expansions: str) -> dict[str, float]:
    """Seconds for an expansion on an empty 512 by 512 grid, with no heuristic to end it early."""
    grid = icy_grid.domain(0, 512).model
    start, goal = jnp.array([256, 256]), jnp.array([-1, -1])

    def search(start: jax.Array) -> cx.SearchResult:
        return cx.search(grid, start, goal, expansions=int(expansions), value=lambda *_: 0)

    run, compile_seconds = timed(lambda: jax.jit(search).lower(start).compile())
    found, seconds = min((timed(run, start) for _ in range(2)), key=lambda pair: pair[1])
    return {"ours": seconds / int(found.is_closed.sum()), "compile": compile_seconds}


def latency(name: str, preset: str) -> dict[str, float]:
    """One `observe` and `act` over 1,000 steps. At the goal the task starts over, memory kept."""
    domain = (
        _example_map()
        if name == "maps"
        else importlib.import_module(f"cmax_domains.{name}").domain()
    )
    agent, trial = domain.recipe("cmax", preset)(), domain.make_trial(jnp.int32(FIRST_SEED))
    memory, world_step = agent.init(*trial[:4]), jax.jit(domain.world_step)
    start = state = jax.device_get(memory.start)

    def tick(memory: cx.Memory, move: Any, predicted: Any, state: Any) -> tuple[cx.Memory, Any]:
        memory, _ = agent.observe(memory, *move, predicted=predicted)
        action, memory, info = agent.act(memory, state)
        return memory, (action, info.predicted)

    move, predicted, world = (start, np.int32(-1), start), start, trial.world
    lowered = jax.jit(tick, donate_argnums=0).lower(memory, move, predicted, state)
    run, compile_seconds = timed(lowered.compile)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves((memory, jax.tree.map(jnp.asarray, world))))
    is_goal, times = jax.jit(domain.model.is_goal), []
    for _ in range(1000):
        (memory, (action, predicted)), seconds = timed(run, memory, move, predicted, state)
        if action < 0:
            raise AssertionError("the agent gave up")
        world, reached = world_step(world, state, action)
        move = state, action, reached
        world, state = (trial.world, start) if is_goal(trial.goal, reached) else (world, reached)
        times.append(seconds)
    median, tail = np.percentile(times, [50, 99])
    drift = np.median(times[-250:]) / np.median(times[:250])
    return {
        "median": median,
        "p99": tail,
        "drift": drift,
        "bytes": size,
        "compile": compile_seconds,
    }


def _example_map() -> cx.Domain:
    """256 by 256, with a tenth of the cells blocked at random."""
    cells = np.where(np.random.default_rng(0).random((256, 256)) < 0.1, "@", ".")
    cells[:3, :3] = cells[-3:, -3:] = "."
    with tempfile.TemporaryDirectory() as folder:
        grid, scenario = Path(folder, "a.map"), Path(folder, "a.scen")
        grid.write_text("height 256\nwidth 256\nmap\n" + "\n".join(map("".join, cells)))
        scenario.write_text("version 1\n" + "0 a 256 256 0 0 255 255 0\n" * (FIRST_SEED + 1))
        return maps.domain(grid, scenario)


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({name: float(value) for name, value in measured.items()}))
