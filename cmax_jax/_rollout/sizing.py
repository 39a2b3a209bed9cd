"""How many lanes to run, given what one of them takes."""

import contextlib
import math
from pathlib import Path

import jax
import psutil

from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._arrays.types import PyTree
from cmax_jax._rollout.pool import Pool

_CPU_WORK = 1600
"""Successors in flight that keep one core busy. More only spill its cache and lengthen the tail."""
_OVERHEAD_WORK = 20
"""What the rest of a step costs, counted in successors."""
_ACCELERATOR_LANES = 4096, 8192
_TRIALS_A_LANE = 20
"""The larger is used if each lane gets so many trials, and is thus busy for most of a run."""


class OverBudget(ValueError):
    """The lanes do not fit in a device's memory."""


def tree_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays or of shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def lane_bytes(pool: Pool) -> int:
    """An estimate of one lane: its tables, room to start a trial, and the nodes of a search."""
    lane, policy = pool.lane_shapes(), pool.loop.agent.policy
    nodes = policy.work
    if policy.model.num_states:
        nodes = min(nodes, policy.model.num_actions * policy.model.num_states)
    return 2 * tree_bytes(lane) + nodes * (2 * tree_bytes(lane.state) + 64)


def device_budget(sharing: int = 1) -> int:
    """Half of one device's memory. `sharing` CPU devices divide the machine's between them."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit", host_memory() // sharing) // 2


def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or less if a container or a batch system limits this process."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            # A limit on any group above counts too, and a container sees its own as the top.
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int((root / "sys/fs/cgroup" / top / folder / name).read_text()))
    return min(limits)


def usual_lanes(work: int, count: int) -> int:
    """How many suit this kind of device, for `count` trials of an agent with so much work."""
    if on_accelerator():
        few, many = _ACCELERATOR_LANES
        return many if count >= many * _TRIALS_A_LANE else few
    return max(1, _CPU_WORK // max(work, _OVERHEAD_WORK))


def choose_lanes(
    pool: Pool, count: int, lanes: int | None, budget: int | None = None, usual: int | None = None
) -> int:
    """The lanes for `count` trials on one device, or an error if they cannot fit in `budget`."""
    each, budget = lane_bytes(pool), budget or device_budget()
    if lanes is None:
        usual = usual or usual_lanes(pool.loop.agent.policy.work, count)
        lanes = max(1, min(usual, budget // each))
    lanes = min(lanes, count)
    if lanes * each > budget:
        raise OverBudget(
            f"{lanes} lane(s) of {each / 1e6:,.1f} MB need an estimated "
            f"{lanes * each / 1e9:.3g} GB, over the memory budget of "
            f"{budget / 1e9:.3g} GB a device: use fewer lanes or smaller tables"
        )
    return lanes
