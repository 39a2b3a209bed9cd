"""The measurements of the benchmark. Each runs in a process of its own."""

import ctypes
import functools
import importlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cmax_jax as cx
from cmax_domains import icy_grid, maps

FIRST_SEED = 1000
PUSHES = 200
"""About the length of a trial. Early steps alone would have a cold cache and few goals."""


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the seconds until it was ready."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def batch(
    domain: cx.Domain, seeds: int, max_steps: int, preset: str = "paper"
) -> tuple[cx.Trial, Any, float]:
    """Trials, a compiled `rollout_batch` for CMAX, and the seconds of compiling."""
    trials = jax.lax.map(domain.make_trial, FIRST_SEED + jnp.arange(seeds))
    agent = domain.recipe("cmax", preset)()
    run = jax.jit(lambda trials: cx.rollout_batch(agent, domain.world_step, trials, max_steps))
    return trials, *timed(lambda: run.lower(trials).compile())


def icy_peer(trials: cx.Trial) -> np.ndarray:
    """The steps that the C++ takes on these trials."""
    arrays = [np.array(array) for array in (trials.world, trials.start, trials.goal)]
    steps = np.zeros(len(arrays[0]), np.int32)
    _library().run(len(steps), 100, *(a.ctypes for a in arrays), 5, 100_000, steps.ctypes)
    return steps


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("icy_cmax.cpp"), f"{folder}/peer.so"
        flags = "-O3", "-march=native", "-std=c++17", "-shared", "-fPIC"
        subprocess.run(["c++", *flags, source, "-o", library], check=True)
        return ctypes.CDLL(library)


def icy() -> dict[str, float]:
    """The icy grid at 80% ice beside the C++ peer. The best of five alternating runs counts."""
    trials, run, compile_seconds = batch(icy_grid.domain(ice=0.8), 2048, 100_000)
    rounds = [(timed(icy_peer, trials), timed(run, trials)) for _ in range(5)]
    (steps, _), (outcomes, _) = rounds[0]
    if not np.array_equal(outcomes.steps, steps):
        raise AssertionError("cmax-jax and the C++ peer took different steps")
    theirs, ours = (
        steps.sum() / min(each[1] for each in side) for side in zip(*rounds, strict=True)
    )
    return {"ours": ours, "peer": theirs, "compile": compile_seconds}


def peer_cores() -> dict[str, float]:
    """What a second core gives the C++, which shares nothing: what this machine has to offer."""
    trials = jax.lax.map(icy_grid.domain(ice=0.8).make_trial, FIRST_SEED + jnp.arange(1024))

    def twice(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return timed(lambda: list(pool.map(icy_peer, [trials] * 2)))[1]

    one, two = np.min([(twice(1), twice(2)) for _ in range(3)], axis=0)
    return {"gain": one / two}


def pushing() -> dict[str, float]:
    """Seconds for an executed step, beside the plain peer's on the same instances."""
    import plain_pushing

    from cmax_domains.pushing import domain

    trials, run, compile_seconds = batch(domain(), 2, PUSHES)
    outcomes, seconds = timed(run, trials)
    tasks = np.array(trials.start, float), np.array(trials.goal, float), [PUSHES] * 2
    steps, peer_seconds = timed(lambda: sum(map(plain_pushing.run, *tasks)))
    ours = seconds / int(outcomes.steps.sum())
    return {"ours": ours, "peer": peer_seconds / steps, "compile": compile_seconds}


def turns(name: str, preset: str) -> dict[str, float]:
    """Runs a batch and prints its steps a second, once for each line of input."""
    if name == "icy_grid":
        trials, run, _ = batch(icy_grid.domain(ice=0.8), 2048, 100_000, preset)
    else:
        from cmax_domains.pushing import domain

        trials, run, _ = batch(domain(), 2 if preset == "paper" else 16, PUSHES, preset)
    for _ in sys.stdin:
        outcomes, seconds = timed(run, trials)
        steps = outcomes.steps.tolist()
        print(json.dumps({"steps": steps, "rate": sum(steps) / seconds}), flush=True)
    return {}


def pushing_rate(preset: str) -> dict[str, float]:
    """Steps a second, at the best of three turns."""
    from cmax_domains.pushing import domain

    trials, run, compile_seconds = batch(domain(), 4, PUSHES, preset)
    outcomes, seconds = min((timed(run, trials) for _ in range(3)), key=lambda pair: pair[1])
    return {"ours": int(outcomes.steps.sum()) / seconds, "compile": compile_seconds}


def states(size: str) -> dict[str, float]:
    """Seconds for a step on a grid of that side."""
    trials, run, compile_seconds = batch(icy_grid.domain(0.8, int(size)), 512, 1000)
    outcomes, seconds = min((timed(run, trials) for _ in range(2)), key=lambda pair: pair[1])
    return {"ours": seconds / int(outcomes.steps.sum()), "compile": compile_seconds}


def expansion(expansions: str) -> dict[str, float]:
    """Seconds for an expansion on an empty 512 by 512 grid, with no heuristic to end it early."""
    grid: Any = icy_grid.domain(0, 512).model
    start, goal = jnp.array([256, 256]), jnp.array([-1, -1])

    def search(start: jax.Array) -> cx.SearchResult:
        return cx.search(grid, start, goal, expansions=int(expansions), value=lambda *_: 0)

    run, compile_seconds = timed(lambda: jax.jit(search).lower(start).compile())
    found, seconds = min((timed(run, start) for _ in range(2)), key=lambda pair: pair[1])
    return {"ours": seconds / int(found.is_closed.sum()), "compile": compile_seconds}


def latency(name: str, preset: str) -> dict[str, float]:
    """One `observe` and `act`: over 1,000 steps of new trials, and 1,000 with one memory."""
    domain = (
        _example_map()
        if name == "maps"
        else importlib.import_module(f"cmax_domains.{name}").domain()
    )
    agent, world_step = domain.recipe("cmax", preset)(), jax.jit(domain.world_step)
    make_trial, is_goal = jax.jit(domain.make_trial), jax.jit(domain.model.is_goal)

    def tick(memory: cx.Memory, move: Any, predicted: Any, state: Any) -> tuple[cx.Memory, Any]:
        memory, _ = agent.observe(memory, *move, predicted=predicted)
        action, memory, info = agent.act(memory, state)
        return memory, (action, info.predicted)

    def drive(trial: cx.Trial, memory: cx.Memory, times: list[float]) -> cx.Memory:
        state, world = trial.start, trial.world
        move, predicted = (state, np.int32(-1), state), state
        while len(times) < 1000 and not is_goal(trial.goal, state):
            (memory, (action, predicted)), seconds = timed(run, memory, move, predicted, state)
            if action < 0:
                raise AssertionError("the agent gave up")
            world, reached = jax.block_until_ready(world_step(world, state, action))
            move, state = (state, action, reached), reached
            times.append(seconds)
        return memory

    trial = make_trial(FIRST_SEED)
    memory, start = agent.init(*trial[:4]), trial.start
    lowered = jax.jit(tick, donate_argnums=0).lower(
        memory, (start, np.int32(0), start), start, start
    )
    run, compile_seconds = timed(lowered.compile)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves((memory, trial.world)))
    fresh: list[float] = []
    passes: list[list[float]] = []
    # The same steps again while that is quick, since a quarter may be shorter than a host's mood.
    while len(passes) < 9 and sum(map(sum, passes)) < 4:
        memory = jax.block_until_ready(agent.init(*trial[:4]))
        passes.append([])
        while len(passes[-1]) < 1000:  # at the goal the task starts over
            memory = drive(trial, memory, passes[-1])
    kept = np.min(passes, axis=0)
    seeds = itertools.count(FIRST_SEED)
    while len(fresh) < 1000:
        trial = make_trial(next(seeds))
        drive(trial, jax.block_until_ready(agent.init(*trial[:4])), fresh)
    return {
        "mean": float(np.mean(fresh)),
        "median": float(np.median(fresh)),
        "p99": float(np.percentile(fresh, 99)),
        "drift": np.median(kept[-250:]) / np.median(kept[:250]),
        "bytes": size,
        "compile": compile_seconds,
    }


def reach_latency() -> dict[str, float]:
    """A decision of `reach` over 1,000 moves among 3 boxes. CMAX_BENCH_ARM is FILE:TIP."""
    from cmax_domains import reach

    sys.path.append(str(Path(__file__).parents[1] / "peers"))
    harness = importlib.import_module("harness")
    file, _, tip = os.environ.get("CMAX_BENCH_ARM", "").rpartition(":")
    domain = reach.domain(Path(file), tip, hidden=3) if file else reach.domain(hidden=3)
    controller, seeds, times = harness.ours(domain), itertools.count(FIRST_SEED), list[float]()
    _, compile_seconds = timed(lambda: harness.run(domain, controller, [0], 2)[0].moves)
    while len(times) < 1000:
        times += harness.run(domain, controller, [next(seeds)], 400)[0].seconds
    median, slow = np.percentile(times, [50, 99])
    return {"median": median, "p99": slow, "compile": compile_seconds}


def robot_waits() -> dict[str, float]:
    """What a robot in a child process waits for a move, with a checkpoint and without."""
    model = cx.Model(2, lambda p, s, a: s + 1, lambda g, s: s >= g, lambda g, s: g - s)
    agent, found = cx.cmax(model, capacity=2**19), dict[str, list[np.ndarray]]()
    memory = agent.init(jax.random.key(0), 0, 300)
    with tempfile.TemporaryDirectory() as folder:
        waits, saved = Path(folder, "waits"), Path(folder, "memory")
        command = [sys.executable, str(Path(__file__).with_name("waiting_robot.py")), str(waits)]
        for name in ("plain", "kept") * 3:
            saved.unlink(missing_ok=True)
            with cx.ProcessRobot(command) as robot:
                report = cx.execute(
                    agent,
                    robot,
                    memory,
                    timeout=5,
                    checkpoint=saved if name == "kept" else None,
                    log=Path(folder, "log"),
                )
            found.setdefault(name, []).append(np.array(json.loads(waits.read_text())))
            found.setdefault(f"{name}_reported", []).append(report.latencies[:-1])
        size, saving = saved.stat().st_size, timed(cx.save_memory, saved, agent, report.memory)[1]
    statistics: dict[str, Any] = {
        "median": np.median,
        "mean": np.mean,
        "p99": functools.partial(np.percentile, q=99),
    }
    figures = {
        f"{name}_{kind}": how(np.concatenate(times))
        for name, times in found.items()
        for kind, how in statistics.items()
    }
    return figures | {"bytes": size, "saving": saving, "compile": 0}


def _example_map() -> cx.Domain:
    """256 by 256, with a tenth of the cells blocked at random."""
    cells = np.where(np.random.default_rng(0).random((256, 256)) < 0.1, "@", ".")
    cells[:3, :3] = cells[-3:, -3:] = "."
    with tempfile.TemporaryDirectory() as folder:
        grid, scenario = Path(folder, "a.map"), Path(folder, "a.scen")
        grid.write_text("height 256\nwidth 256\nmap\n" + "\n".join(map("".join, cells)))
        scenario.write_text("version 1\n" + "0 a 256 256 0 0 255 255 0\n" * (2 * FIRST_SEED))
        return maps.domain(grid, scenario)


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({name: float(value) for name, value in measured.items()}))
