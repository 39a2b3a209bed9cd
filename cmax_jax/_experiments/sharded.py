"""Seeds spread over this host's devices: one pool on each, as one sharded program."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cmax_jax._agents.agent import core_of
from cmax_jax._agents.algorithm2_planner import PLAN_SHOWN
from cmax_jax._arrays import checks, trees
from cmax_jax._arrays.platform import on_accelerator
from cmax_jax._arrays.types import PyTree, State
from cmax_jax._experiments import recording
from cmax_jax._experiments.domain import Domain, Instances, Recipe
from cmax_jax._experiments.recording import Recording
from cmax_jax._rollout import sizing
from cmax_jax._rollout.arguments import checked_loop
from cmax_jax._rollout.pool import SMALL_WORK, Pool, PoolState
from cmax_jax._rollout.records import Outcome, Trial
from cmax_jax._search.status import Status
from cmax_jax._stored.programs import stored
from cmax_jax._stored.traces import array_digest, digest_of, trace_of

_WINDOWS = 8192, 2**17, 2**20
"""How many seeds a device is given at a time. Few sizes, so that runs share their programs. The
large ones are for an accelerator, whose lanes fall idle at the end of each window."""
_LANE_STEP = 4
"""A few seeds get a power of this for their lanes, so that there are few programs."""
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
    max_steps: Any
    variables: Mapping[str, jax.Array]
    instances: PyTree = None  # the arrays of a domain's `Instances`


class Snapshot(NamedTuple):
    """The trials of one window so far. Those still to end have the status `RUNNING`."""

    seeds: np.ndarray
    outcomes: Outcome
    first: Recording | None  # once the run's first trial has ended
    rounds: int  # of the first device
    offset: int  # how many of the run's seeds come before the window
    paths: tuple[State, np.ndarray] | None = (
        None  # all the states, and how many moves lead through them
    )


class ShardedRunner:
    """Compiles once, then runs any seeds with any values of the `variables` settings.

    The seeds, the step limit and a domain's `Instances` are data, and the number of seeds only
    picks among a few counts of lanes. So runs that differ in nothing else share a stored program.
    """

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
        self._domain, self._recipe, self._agent = domain, recipe, recipe()
        self._loop = checked_loop(self._agent, domain.world_step, max_steps, repeats)
        self._variables, self._record, self._record_all = variables, record, record_all
        self._num_seeds, self._wanted_lanes, self._memory = num_seeds, lanes, memory
        self._identity, self.compile_seconds = identity, 0.0
        self._instances = (
            domain.make_trial
            if isinstance(domain.make_trial, Instances)
            else Instances(lambda _, seed: domain.make_trial(seed), None)
        )
        self._spread_over(jax.local_devices()[:devices])

    def _spread_over(self, devices: list[Any]) -> None:
        self.devices, work = len(devices), self._loop.agent.policy.work
        self._sharding = NamedSharding(
            Mesh(np.array(devices), ("device",)), PartitionSpec("device")
        )
        large = on_accelerator() or (self._wanted_lanes or 0) > _WINDOWS[0]
        windows = _WINDOWS if large else _WINDOWS[:1]
        share = min(-(-self._num_seeds // self.devices), windows[-1])
        self._room = min(size for size in windows if size >= share)
        # Beside a large search, recording costs nothing. So `record` then needs no other program.
        self._recorded = int(self._record or work > SMALL_WORK), recording.ROOM
        if self._record_all:  # as few at a time as keep their moves in memory
            start = jax.eval_shape(self._domain.make_trial, jnp.int32(0)).start
            length = min(int(self._loop.max_steps), recording.MOST_MOVES)
            each = (PLAN_SHOWN + 4) * sizing.tree_bytes(start) * (length + 1)
            share = self._room = int(np.clip(_RECORDED_BYTES // each, 1, share))
            self._recorded = self._room, length
        self._most_lanes = min(self._wanted_lanes or 0, share) or min(
            sizing.usual_lanes(work, share), _LANE_STEP ** math.ceil(math.log(share, _LANE_STEP))
        )
        memory = self._memory
        self._budget = memory // self.devices if memory else sizing.device_budget(self.devices)

    @property
    def pace(self) -> tuple[int, int]:
        """That of its pools."""
        return self._pool(Job(None, None, None, {})).pace

    def compile(self, optimize: bool = True, announce: Callable[[], None] | None = None) -> None:
        """Compiles, unless an earlier process has. A domain's mistake is raised here."""
        began = time.perf_counter()
        sizes = self._room, self.devices, self._budget, self._most_lanes, bool(self._wanted_lanes)
        choices = self._loop.repeats, self._variables, self._recorded, self._record_all
        try:
            (self._start, self._advance), self.lanes = stored(
                f"{self._identity} {sizes} {choices}" if self._identity else "",
                lambda: self.lower(self._sharding),
                None if optimize else hasty_options(),
                announce,
            )
        except sizing.OverBudget:
            if self.devices <= self._num_seeds:
                raise
            self._spread_over(jax.local_devices()[: self._num_seeds])  # idle ones take memory too
            self.compile(optimize, announce)
        self.compile_seconds = time.perf_counter() - began

    def lower(self, sharding: NamedSharding) -> tuple[list[jax.stages.Lowered], int]:
        """The programs that start a window and that advance it, and their number of lanes."""

        def start(job: Job) -> tuple[PoolState, Trial | None]:
            # Chosen in here, since JAX would trace a simulator again outside `shard_map`.
            pool, most = self._pool(job), self._most_lanes
            lanes = sizing.choose_lanes(pool, most, self._wanted_lanes, self._budget, usual=most)
            drawn = trees.as_arrays("trial", pool.first) if self._recorded[0] else None
            return pool.start(lanes, self._room, *self._recorded), drawn

        def advance(state: PoolState, job: Job, rounds: jax.Array) -> PoolState:
            pool = self._pool(job)
            if state.trajectories is not None and not self._record_all:
                made = jnp.where(state.occupant == 0, state.lanes.steps, 0).sum(dtype=jnp.int32)
                pool = dataclasses.replace(pool, unrecorded=made)
                state = state._replace(trajectories=recording.emptied(state.trajectories))
            return pool.advance(state, rounds)

        def there(tree: PyTree) -> PyTree:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree
            )

        job = self._job(np.zeros(1, int), dict.fromkeys(self._variables, 1.0))
        # Said outright, since XLA would call an empty array replicated.
        first = jax.jit(_on_each_device(start, sharding), out_shardings=sharding).lower(there(job))
        step = jax.jit(_on_each_device(advance, sharding), donate_argnums=0, out_shardings=sharding)
        state = first.out_info[0]
        return [first, step.lower(*there((state, job, job.size)))], state.occupant.shape[1]

    def device_bytes(self) -> int | None:
        """What the compiled program holds on each device while it runs, if XLA can tell."""
        if (sizes := self._advance.memory_analysis()) is None:
            return None
        held = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes
        return int(held + sizes.output_size_in_bytes - sizes.alias_size_in_bytes)

    def digest(self) -> str:
        """That of its traced programs, and of the arrays that they make their trials from."""
        traces = (trace_of(each).digest for each in self.lower(self._sharding)[0])
        return digest_of(*traces, *map(array_digest, jax.tree.leaves(self._instances.arrays)))

    def run(self, seeds: np.ndarray, values: Mapping[str, float]) -> Iterator[Snapshot]:
        """Runs the seeds a window at a time, reporting about twice a second."""
        rounds, size = 1, self._room * self.devices
        for first in range(0, len(seeds), size):
            window = seeds[first : first + size]
            job = self._job(window, values)
            (state, trials), finished, reported = self._start(job), 0, time.perf_counter()
            moves = Recording(trials) if self._record and first == 0 else None
            while finished < len(window):
                began = time.perf_counter()
                reading = moves is not None and not (moves.complete or self._record_all)
                rounds = min(rounds, recording.MOST_ROUNDS) if reading else rounds
                state = self._advance(state, job, self._spread(np.int32(rounds)))
                finished = int(np.sum(jax.device_get(state.finished)))
                now = time.perf_counter()
                rounds = int(np.clip(rounds * min(_REPORT_SECONDS / (now - began), 4), 1, 2**20))
                if moves and reading:
                    moves.read(state.trajectories)
                if not reading or finished == len(window) or now - reported > _REPORT_SECONDS:
                    yield self._snapshot(window, first, state, moves)
                    reported = time.perf_counter()

    def _pool(self, job: Job) -> Pool:
        def fetch(number: jax.Array) -> Trial:
            trial = self._instances.make_trial(job.instances, job.seeds[number])
            checks.check_instance("make_trial's result", trial, Trial)
            return trial

        agent = self._recipe(**job.variables) if job.variables else self._agent
        loop = dataclasses.replace(self._loop, agent=core_of(agent), max_steps=job.max_steps)
        return Pool(loop, fetch, job.size, keep_state=False)

    def _spread(self, value: np.generic) -> jax.Array:
        return jax.device_put(np.full(self.devices, value), self._sharding)

    def _job(self, seeds: np.ndarray, values: Mapping[str, float]) -> Job:
        # Dealt out in turn, since neighbouring seeds may be alike in difficulty.
        dealt = np.resize(seeds, (self._room, self.devices)).T.astype(np.int32)
        counts = np.array([len(seeds[d :: self.devices]) for d in range(self.devices)], np.int32)
        variables = {name: self._spread(np.float64(values[name])) for name in self._variables}
        limits = np.full(self.devices, self._loop.max_steps, np.int32)
        arrays = jax.tree.map(lambda x: np.stack([x] * self.devices), self._instances.arrays)
        return jax.device_put(Job(dealt, counts, limits, variables, arrays), self._sharding)

    def _snapshot(
        self, window: np.ndarray, offset: int, state: PoolState, first: Recording | None
    ) -> Snapshot:
        def in_seed_order(leaf: jax.Array) -> np.ndarray:
            return np.array(leaf).swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[: len(window)]

        outcomes, states = jax.tree.map(in_seed_order, state.outcomes), None
        first = first if outcomes.status[0] != Status.RUNNING else None
        if first and not first.pieces:  # with `record_all`, the device keeps all the moves
            first.read(state.trajectories)
        if self._record_all and (outcomes.status != Status.RUNNING).all():
            assert state.trajectories is not None
            moves = in_seed_order(state.trajectories.actions) >= 0
            states = jax.tree.map(in_seed_order, state.trajectories.states), moves.sum(axis=1)
        return Snapshot(window, outcomes, first, int(np.array(state.rounds)[0]), offset, states)


def _on_each_device(
    function: Callable[..., PyTree], sharding: NamedSharding
) -> Callable[..., PyTree]:
    def local(*arguments: PyTree) -> PyTree:
        squeezed = jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), arguments)
        return trees.repeat(function(*squeezed), 1)

    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
