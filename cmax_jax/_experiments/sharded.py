"""Seeds spread over this host's devices: one pool on each, as one sharded program."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cmax_jax._agents.algorithm2_planner import PLAN_SHOWN
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._experiments.domain import Domain, Recipe
from cmax_jax._rollout import sizing
from cmax_jax._rollout.arguments import checked_loop
from cmax_jax._rollout.pool import Pool, PoolState
from cmax_jax._rollout.records import Outcome, Trajectory, Trial
from cmax_jax._search.status import Status
from cmax_jax._stored.programs import stored
from cmax_jax._stored.traces import digest_of, trace_of

_WINDOWS = 256, 8192, 2**17, 2**20
"""How many seeds a device is given at a time. Few sizes, so that runs share their programs. The
large ones are for an accelerator, whose lanes fall idle at the end of each window."""
_MAX_RECORDED = 200_000
_RECORDED_BYTES = 2**23
_REPORT_SECONDS = 0.5


def hasty_options() -> dict[str, Any]:
    """XLA options that compile about three times faster, for a much slower program."""
    older_emitters = (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )
    return {"xla_backend_optimization_level": 0, **older_emitters}


class Job(NamedTuple):
    """What each device is given."""

    seeds: Any  # int32[room]
    size: Any  # how many of them are to run
    variables: Mapping[str, jax.Array]


class Snapshot(NamedTuple):
    """The trials of one window so far. Those still to end have the status `RUNNING`."""

    seeds: np.ndarray
    outcomes: Outcome
    first_trajectory: Trajectory | None  # once the window's first trial has ended
    rounds: int  # of the first device
    paths: tuple[State, np.ndarray] | None = (
        None  # all the states, and how many moves lead through them
    )


class ShardedRunner:
    """Compiles once, then runs any seeds with any values of the `variables` settings."""

    def __init__(
        self,
        domain: Domain,
        recipe: Recipe,
        *,
        max_steps: int,
        num_seeds: int,
        repeats: int = 1,
        variables: tuple[str, ...] = (),
        record: bool = False,
        record_all: bool = False,
        devices: int | None = None,
        lanes: int | None = None,
        memory: int | None = None,
        identity: str | None = None,
    ) -> None:
        self._domain, self._recipe, self._max_steps = domain, recipe, max_steps
        self._variables, self._record = variables, record
        self._agent, self._repeats = recipe(), repeats
        used = jax.local_devices()[: min(devices or num_seeds, num_seeds)]
        self.devices = len(used)
        self._sharding = NamedSharding(Mesh(np.array(used), ("device",)), PartitionSpec("device"))
        largest = _WINDOWS[-1 if on_accelerator() else 1]
        self._share = min(-(-num_seeds // self.devices), largest)
        self._room = min(size for size in _WINDOWS if size >= self._share)
        self._record_all = record_all
        if record_all:  # as few at a time as keep their moves in memory
            start = jax.eval_shape(domain.make_trial, jnp.int32(0)).start
            each = (PLAN_SHOWN + 4) * sizing.tree_bytes(start) * (min(max_steps, _MAX_RECORDED) + 1)
            self._share = self._room = int(np.clip(_RECORDED_BYTES // each, 1, self._share))
        self._budget = memory // self.devices if memory else sizing.device_budget(self.devices)
        self._identity, self._wanted_lanes = identity, lanes
        self.compile_seconds = 0.0

    @property
    def pace(self) -> tuple[int, int]:
        """That of its pools."""
        return self._example_pool().pace

    def compile(self, optimize: bool = True) -> None:
        """Compiles, unless an earlier process has. A domain's mistake is raised here."""
        began = time.perf_counter()
        sizes = self._room, self._share, self.devices, self._budget, self._wanted_lanes
        choices = self._max_steps, self._repeats, self._variables, self._record, self._record_all
        programs, self.lanes = stored(
            f"{self._identity} {sizes} {choices}" if self._identity else "",
            lambda: self.lower(self._sharding),
            None if optimize else hasty_options(),
        )
        self._start, self._advance = programs
        self.compile_seconds = time.perf_counter() - began

    def lower(self, sharding: NamedSharding) -> tuple[list[jax.stages.Lowered], int]:
        """The programs that start a window and that advance it, and their number of lanes."""
        pool = self._example_pool()
        lanes = sizing.choose_lanes(pool, self._share, self._wanted_lanes, self._budget)
        length = min(self._max_steps, _MAX_RECORDED)

        def start(job: Job) -> PoolState:
            recorded = self._room if self._record_all else int(self._record)
            return self._pool(job).start(lanes, self._room, recorded, length)

        def advance(state: PoolState, job: Job, rounds: jax.Array) -> PoolState:
            return self._pool(job).advance(state, rounds)

        def there(tree: PyTree) -> PyTree:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree
            )

        job = self._job(np.zeros(1, int), dict.fromkeys(self._variables, 1.0))
        # Said outright, since XLA would call an empty array replicated.
        first = jax.jit(_on_each_device(start, sharding), out_shardings=sharding).lower(there(job))
        step = jax.jit(_on_each_device(advance, sharding), donate_argnums=0, out_shardings=sharding)
        return [first, step.lower(*there((first.out_info, job, job.size)))], lanes

    def digest(self) -> str:
        """That of its traced programs."""
        return digest_of(*(trace_of(each).digest for each in self.lower(self._sharding)[0]))

    def run(self, seeds: np.ndarray, values: Mapping[str, float]) -> Iterator[Snapshot]:
        """Runs the seeds a window at a time, reporting about twice a second."""
        rounds, size = 1, self._room * self.devices
        for first in range(0, len(seeds), size):
            window = seeds[first : first + size]
            job = self._job(window, values)
            state = self._start(job)
            finished = 0
            while finished < len(window):
                began = time.perf_counter()
                state = self._advance(state, job, self._spread(np.int32(rounds)))
                finished = int(np.sum(jax.device_get(state.finished)))
                pace = _REPORT_SECONDS / (time.perf_counter() - began)
                rounds = int(np.clip(rounds * min(pace, 4), 1, 2**20))
                yield self._snapshot(window, state)

    def _example_pool(self) -> Pool:
        return self._pool(Job(jnp.zeros(1, jnp.int32), jnp.int32(1), {}))

    def _pool(self, job: Job) -> Pool:
        def fetch(number: jax.Array) -> Trial:
            trial = self._domain.make_trial(job.seeds[number])
            checks.check_instance("make_trial's result", trial, Trial)
            return trial

        agent = self._recipe(**job.variables) if job.variables else self._agent
        loop = checked_loop(agent, self._domain.world_step, self._max_steps, self._repeats)
        return Pool(loop, fetch, job.size)

    def _spread(self, value: np.generic) -> jax.Array:
        return jax.device_put(np.full(self.devices, value), self._sharding)

    def _job(self, seeds: np.ndarray, values: Mapping[str, float]) -> Job:
        # Dealt out in turn, since neighbouring seeds may be alike in difficulty.
        dealt = np.resize(seeds, (self._room, self.devices)).T.astype(np.int32)
        counts = np.array([len(seeds[d :: self.devices]) for d in range(self.devices)], np.int32)
        variables = {name: self._spread(np.float64(values[name])) for name in self._variables}
        return jax.device_put(Job(dealt, counts, variables), self._sharding)

    def _snapshot(self, window: np.ndarray, state: PoolState) -> Snapshot:
        def in_seed_order(leaf: jax.Array) -> np.ndarray:
            return np.array(leaf).swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[: len(window)]

        outcomes, trajectory = jax.tree.map(in_seed_order, state.outcomes), None
        if self._record and outcomes.status[0] != Status.RUNNING:
            trajectory = jax.tree.map(
                lambda leaf: np.array(np.asarray(leaf)[0, 0]), state.trajectories
            )
        states = None
        if self._record_all and (outcomes.status != Status.RUNNING).all():
            assert state.trajectories is not None
            moves = in_seed_order(state.trajectories.actions) >= 0
            states = jax.tree.map(in_seed_order, state.trajectories.states), moves.sum(axis=1)
        return Snapshot(window, outcomes, trajectory, int(np.array(state.rounds)[0]), states)


def _on_each_device(
    function: Callable[..., PoolState], sharding: NamedSharding
) -> Callable[..., PoolState]:
    def local(*arguments: PyTree) -> PoolState:
        squeezed = jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), arguments)
        return trees.repeat(function(*squeezed), 1)

    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
