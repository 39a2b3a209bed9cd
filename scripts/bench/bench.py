"""Prints speed and memory as ratios from one run. Needs Linux, a C++ compiler and an idle machine.

Name sections to run only those: icy, cores, pushing, scale, search, latency, reach, scene, robot,
continuous, release, start, table, cluster, gpu.
"""

import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import against_release
from against_release import ROOT

DOMAINS = ("icy_grid", "maps", "door", "pick_place", "arm", "pushing")


def child(command: list[str], cores: int = 1, tree: Path = ROOT) -> dict[str, Any]:
    """The JSON that a Python process prints when pinned to some cores, with its peak memory."""
    allowed = sorted(os.sched_getaffinity(0))[-cores:]
    process = subprocess.Popen(
        [sys.executable, *command],
        stdout=subprocess.PIPE,
        env=against_release.environment(tree) | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    assert process.stdout
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return json.loads(output) | {"peak": usage.ru_maxrss / 1024}


def measure(*words: object, cores: int = 1, tree: Path = ROOT) -> dict[str, Any]:
    """One of the functions in measurements.py."""
    return child([str(Path(__file__).with_name("measurements.py")), *map(str, words)], cores, tree)


def grid_run(ice: float, seeds: int, cores: int) -> dict[str, Any]:
    """`cmax run icy-grid`, whose run time includes making the instances."""
    flags = f"--preset paper --ice {ice} --seeds {seeds} --first-seed 1000 --json".split()
    result = child(["-m", "cmax_jax", "run", "icy-grid", *flags], cores)
    # Dropped at once: a child's peak counts what this process held when it forked.
    return {
        "ours": result["run_seconds"],
        "compile": result["compile_seconds"],
        "peak": result["peak"],
    }


def show(label: str, text: str, *results: dict[str, Any]) -> None:
    """A line, with compile time and peak memory apart."""
    apart = "; ".join(f"compile {r['compile']:.0f} s, peak {r['peak']:.0f} MB" for r in results)
    print(f"{label:<26}{text}  [{apart}]", flush=True)


def icy() -> None:
    """Useful steps a second, beside C++."""
    r = measure("icy")
    rates = f"{r['ours']:,.0f} steps/s, C++ {r['peer']:,.0f}"
    show("Icy grid, one core", f"{r['ours'] / r['peer']:.2f}x the C++: {rates}; same steps", r)


def cores() -> None:
    """The command line on two cores and on one. The best of three alternating runs counts."""
    rounds = [(grid_run(0.8, 2048, 1), grid_run(0.8, 2048, 2)) for _ in range(3)]
    one, two = (min(side, key=lambda r: r["ours"]) for side in zip(*rounds, strict=True))
    times = f"{two['ours']:.1f} s against {one['ours']:.1f} s"
    times += f"; the C++ gains {measure('peer_cores', cores=2)['gain']:.2f}x"
    show("Two cores", f"{one['ours'] / two['ours']:.2f}x one: {times}", one, two)


def pushing() -> None:
    """An executed step, beside plain Python."""
    r = measure("pushing")
    times = f"{1e3 * r['ours']:.1f} ms a step against {1e3 * r['peer']:.0f} ms"
    show("Pushing, one core", f"{r['peer'] / r['ours']:.1f}x the plain peer: {times}", r)


def scale() -> None:
    """Ten times the states, and ten times the seeds."""
    small, large = measure("states", 100), measure("states", 316)
    show("10x the states", f"{large['ours'] / small['ours']:.2f}x the time a step", small, large)
    few, many = grid_run(0.4, 10_000, 2), grid_run(0.4, 100_000, 2)
    time, memory = many["ours"] / few["ours"], many["peak"] / few["peak"]
    show(
        "10x the seeds",
        f"{time:.1f}x the time ({many['ours']:.0f} s), {memory:.2f}x the memory",
        few,
        many,
    )


def search() -> None:
    """An expansion as K grows."""
    results = {k: measure("expansion", k) for k in (256, 8192, 250_000)}
    for k, r in results.items():
        ratio = r["ours"] / results[256]["ours"]
        show(f"K = {k:,}", f"{1e6 * r['ours']:.0f} µs an expansion, {ratio:.2f}x K = 256", r)


def latency() -> None:
    """A warm `observe` and `act` in each domain."""
    for name, preset in itertools.product(DOMAINS, ("paper", "tuned")):
        r = measure("latency", name, preset)
        times = ", ".join(f"{kind} {1e3 * r[kind]:.3g} ms" for kind in ("mean", "median", "p99"))
        drift = f"last quarter {r['drift']:.2f}x first"
        show(f"{name}, {preset}", f"{times}, {drift}, {r['bytes'] / 1e6:.3g} MB a lane", r)


def reach() -> None:
    """A decision for an arm."""
    r = measure("reach_latency")
    show("reach", f"median {1e3 * r['median']:.1f} ms, p99 {1e3 * r['p99']:.1f} ms", r)


def scene() -> None:
    """The whole of a command that makes one move, with each engine and nothing stored."""
    model, world = (
        str(ROOT / "examples" / "scenes" / name) for name in ("can.xml", "can_world.xml")
    )
    words = ["-m", "cmax_jax", "run", "scene", "--model", model, "--world", world, "--body", "can"]
    words += "--goal 0.25 0 0.025 --seeds 1 --max-steps 1 --json --engine".split()
    results, seconds = [], []
    for engine in ("mujoco", "mjx"):
        began = time.perf_counter()
        result = child([*words, engine])
        seconds.append(time.perf_counter() - began)
        results.append(result | {"compile": result["compile_seconds"]})
    show(
        "scene, first move",
        f"{seconds[0] / seconds[1]:.2f}x MJX: {seconds[0]:.1f} s against {seconds[1]:.1f}",
        *results,
    )


def robot() -> None:
    """The wait that a robot measures, beside the latency that is reported."""
    r = measure("robot_waits", cores=2)
    print(f"A checkpoint of {r['bytes'] / 1e6:.0f} MB takes {1e3 * r['saving']:.0f} ms to write")
    for kind in ("median", "mean", "p99"):
        kept, reported, plain = (
            1e3 * r[f"{name}_{kind}"] for name in ("kept", "kept_reported", "plain")
        )
        print(f"{'Wait, ' + kind:<26}{kept:.2f} ms, reported {reported:.2f}; {plain:.2f} without")


def gpu() -> None:
    """The command line on this machine's accelerators, if it has any, beside all its cores."""
    asked = "import jax; print(jax.default_backend())"
    backend = subprocess.run(
        [sys.executable, "-c", asked], capture_output=True, text=True
    ).stdout.strip()
    if backend == "cpu":
        print("JAX finds no GPU here, so none was measured", flush=True)
        return
    for name, seeds, on_cpu in (("icy-grid", 1_000_000, 100_000), ("pushing", 20_000, 200)):
        there, here = steps_a_second(name, seeds, ""), steps_a_second(name, on_cpu, "cpu")
        print(
            f"{name}, default preset: {there:,.0f} steps/s on the {backend},",
            f"{there / here:.1f}x the CPU",
            flush=True,
        )


def steps_a_second(name: str, seeds: int, platforms: str) -> float:
    """`cmax run`, on the platform that JAX chooses unless one is named."""
    flags = f"run {name} --seeds {seeds} --first-seed 1000 --json".split()
    variables = os.environ | {"JAX_PLATFORMS": platforms}
    done = subprocess.run(
        [sys.executable, "-m", "cmax_jax", *flags],
        env=variables,
        stdout=subprocess.PIPE,
        check=True,
    )
    result = json.loads(done.stdout)
    return sum(trial["steps"] for trial in result["trials"]) / result["run_seconds"]


def continuous() -> None:
    """`cx.continuous` beside the recipe that was tuned by hand for the same vehicle."""
    for kind in ("puck", "unicycle"):
        r = child([str(ROOT / "scripts" / "vehicles.py"), "speed", kind])
        rates = f"{r['ours']:,.0f} steps/s against {r['peer']:,.0f}"
        compiles = f"the recipe compiles in {r['peer_compile']:.0f} s"
        show(
            f"{kind}, one core", f"{r['ours'] / r['peer']:.2f}x the recipe: {rates}; {compiles}", r
        )


def release() -> None:
    """This checkout beside the last release."""
    with against_release.source() as old:
        against_release.steps(old, "icy_grid", "paper", rounds=9)
        against_release.steps(old, "pushing", "paper", rounds=3)
        against_release.steps(old, "pushing", "tuned", rounds=3)
        then, now = (measure("latency", "pushing", "tuned", tree=tree) for tree in (old, ROOT))
        times = f"{1e3 * now['p99']:.3g} ms against {1e3 * then['p99']:.3g}"
        drift = f"drift {now['drift']:.2f} against {then['drift']:.2f}"
        show(
            "pushing, tuned",
            f"99th percentile {now['p99'] / then['p99']:.3f}x: {times}; {drift}",
            then,
            now,
        )


def start() -> None:
    """The first command beside the last release, and then small changes to it."""
    with against_release.source() as old:
        against_release.start_up(old)
    for domain in ("pushing", "reach"):
        against_release.variations(domain)


def table() -> None:
    """The paper's pushing agent on the table of pushes, beside the same on MJX."""
    fast, slow = (measure("pushing_rate", preset) for preset in ("paper-table", "paper"))
    rates = f"{fast['ours']:.0f} steps/s against {slow['ours']:.0f}"
    show("paper-table, one core", f"{fast['ours'] / slow['ours']:.2f}x paper: {rates}", fast, slow)


def cluster() -> None:
    """Two Dask workers, beside one process."""
    apart = "unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"
    script = Path(__file__).with_name("on_dask.py")
    subprocess.run(
        [*apart, sys.executable, script], env=against_release.environment(ROOT), check=True
    )


if __name__ == "__main__":
    sections = {
        section.__name__: section
        for section in (
            icy,
            cores,
            pushing,
            scale,
            search,
            latency,
            reach,
            scene,
            robot,
            continuous,
            release,
            start,
            table,
            cluster,
            gpu,
        )
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {min(unknown)!r}: choose from {', '.join(sections)}")
    for section_name in sys.argv[1:] or sections:
        sections[section_name]()
