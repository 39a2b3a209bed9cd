"""One command on two Dask workers, beside the same on two cores of its own process.

`bench.py cluster` starts it in a network that has only 127.0.0.1.
"""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_ADDRESS = "127.0.0.1:7341"
_LOCAL = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
_RUN = "cmax_jax run icy-grid --preset paper --ice 0.8 --seeds"
_SEEDS, _TURNS = 45_000, 2


def seconds(seeds: int, flags: str) -> tuple[float, bytes]:
    """Those of the whole command, and the trials that it wrote."""
    with tempfile.TemporaryDirectory() as out:
        began, words = time.perf_counter(), f"{_RUN} {seeds} {flags} --out".split()
        subprocess.run([sys.executable, "-m", *words, out], check=True, capture_output=True)
        return time.perf_counter() - began, Path(out, "trials.csv").read_bytes()


def main() -> None:
    """Prints the ratio of the times, with the programs already compiled."""
    sides = "--devices 2", f"--scheduler {_ADDRESS}"
    with contextlib.ExitStack() as stack:
        for role in ("scheduler --port 7341", *[f"worker {_ADDRESS} --nthreads 1 --no-nanny"] * 2):
            command = [sys.executable, "-m", "dask", *f"{role} {_LOCAL}".split()]
            stack.callback(subprocess.Popen(command, stderr=subprocess.DEVNULL).terminate)
        for side in sides:
            seconds(1000, side)
        turns = [[seconds(_SEEDS, side) for side in sides] for _ in range(_TURNS)]
    if len({trials for turn in turns for _, trials in turn}) > 1:
        sys.exit("the workers wrote other trials than one process")
    ratio = statistics.mean(shared[0] / alone[0] for alone, shared in turns)
    times = "; ".join(f"{shared[0]:.1f} s against {alone[0]:.1f}" for alone, shared in turns)
    print(f"{'Two Dask workers':<26}{ratio:.2f}x one process's time: {times}", flush=True)


if __name__ == "__main__":
    main()
