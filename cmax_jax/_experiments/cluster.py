"""Seeds spread over the workers of a Dask cluster, which may come and go.

Trial lengths are heavy-tailed, so many small tasks would leave most lanes idle. Instead, a worker
keeps going through one long stretch of seeds, and an idle one takes half of what another has left.
"""

import dataclasses
import operator
import pickle
import pkgutil
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from cmax_jax._experiments import parcels
from cmax_jax._experiments.machine import Machine
from cmax_jax._experiments.sharded import ShardedRunner, Snapshot
from cmax_jax._search.status import Status

_MOST_SEEDS = 2**20
"""In one message."""
_MOST_LOSSES = 8
"""If workers die so many times while no trial ends, it is the run that kills them."""
_ROLL_CALL_SECONDS, _FETCH_SECONDS, _PATIENCE_SECONDS = 0.5, 10.0, 10.0
_SILENCE_SECONDS = 30.0
"""A worker without a heartbeat for so long is frozen. One that is compiling still sends them."""


class ClusterFailed(RuntimeError):
    """The scheduler or another host was lost, or never came."""


@dataclasses.dataclass
class _Worker:
    """Its share of the seeds goes from the position `origin` to `stop`."""

    address: str
    name: str
    prepared: Any  # the future of its `Prepared`
    question: Any = None  # the future of its next answer
    width: int = 0  # how many trials it runs at once; 0 while it compiles
    origin: int = 0
    ended: int = 0  # all the trials before this one have
    begun: int = 0  # roughly where it has got to
    stop: int = 0
    heartbeat: Any = None  # the scheduler's time of its last one
    heard_at: float = 0.0  # when that last changed, by this machine's clock
    frozen: bool = False
    relieved: bool = False  # another has taken its seeds, so its next answer does not count


class ClusterRunner:
    """Does what a `ShardedRunner` does, with one of those on each worker."""

    def __init__(
        self, client: Any, machine: Machine, make_runner: Callable[..., ShardedRunner]
    ) -> None:
        self._client, self._machine, self._make_runner = client, machine, make_runner
        self._workers: dict[str, _Worker] = {}
        self._refused: dict[str, str] = {}
        self._unshared: list[range] = []
        self._answered = threading.Event()
        self._losses, self._next_roll_call, self._alone_since = 0, 0.0, time.monotonic()
        self.compile_seconds, self.device = 0.0, ""

    def compile(self, optimize: bool = True, announce: Callable[[], None] | None = None) -> None:
        """Returns once a worker is ready. A domain's mistake is raised here."""
        began, parcel = time.perf_counter(), parcels.packed((self._make_runner, optimize))
        self._arguments = parcels.versions(), pickle.dumps(self._machine), parcel
        while not any(worker.width for worker in self._workers.values()):
            list(self._answers())
        self.compile_seconds = time.perf_counter() - began

    def run(self, seeds: np.ndarray, values: Mapping[str, float]) -> Iterator[Snapshot]:
        """Snapshots of stretches of the seeds, in no fixed order."""
        self._unshared = [range(len(seeds))]
        while self._unshared or any(w.ended < w.stop for w in self._workers.values()):
            for worker in self._workers.values():
                is_idle = worker.question is None and not worker.frozen
                if is_idle and (share := self._share_for(worker)):
                    own = seeds[share.start : share.stop].astype(np.int32)
                    self._ask(worker, operator.call, len(own), own, dict(values), not share.start)
            yield from self._answers()

    def _share_for(self, worker: _Worker) -> range:
        # Only now that another is idle, so that a lone worker which recovers has lost nothing.
        for other in self._workers.values():
            if other.frozen and other.ended < other.stop and not self._unshared:
                self._unshared.append(range(other.ended, other.stop))
                other.begun = other.stop = other.ended
                other.relieved = True
        if self._unshared:
            whole = self._unshared.pop(0)
            share = whole[:_MOST_SEEDS]
            self._unshared[:0] = filter(None, [whole[_MOST_SEEDS:]])
        else:
            busiest = max(self._workers.values(), key=lambda other: other.stop - other.begun)
            share = range((busiest.begun + busiest.stop) // 2, busiest.stop)
            busiest.stop -= len(share)
        worker.origin = worker.ended = share.start
        worker.begun, worker.stop = share.start + worker.width, share.start + len(share)
        return share

    def _answers(self) -> Iterator[Snapshot]:
        """Waits a moment for some, and sets each worker that has answered going again."""
        self._call_the_roll()
        self._answered.wait(_ROLL_CALL_SECONDS)
        self._answered.clear()
        for worker in list(self._workers.values()):
            if worker.question is None or worker.question.status not in ("finished", "error"):
                continue
            if worker.frozen:  # its answer could not be fetched
                continue
            if worker.relieved:
                worker.question, worker.relieved = None, False
                continue
            try:
                answer = worker.question.result(_FETCH_SECONDS)
            except TimeoutError:  # it died with its answer, as the next roll call will show
                continue
            except ImportError as error:
                if worker.width:
                    raise
                self._refuse(worker, error)
                continue
            worker.question = None
            if not worker.width:
                worker.width, self.device = answer
                continue
            snapshot = self._booked(worker, pickle.loads(answer))
            if worker.ended < worker.stop:
                self._ask(worker, operator.call, worker.stop - worker.origin)
            yield snapshot

    def _booked(self, worker: _Worker, snapshot: Snapshot) -> Snapshot:
        """The part of a snapshot that is still this worker's, at its place in the run."""
        offset = worker.origin + snapshot.offset
        seeds, outcomes = jax.tree.map(lambda rows: rows[: worker.stop - offset], snapshot[:2])
        running = outcomes.status == Status.RUNNING
        ended = offset + int(np.append(running, True).argmax())
        self._losses *= ended == worker.ended
        worker.ended, worker.begun = ended, offset + int((~running).sum()) + worker.width
        return snapshot._replace(seeds=seeds, outcomes=outcomes, offset=offset)

    def _call_the_roll(self) -> None:
        """Prepares the workers that have joined, and takes back the seeds of those that left."""
        if (now := time.monotonic()) < self._next_roll_call:
            return
        self._next_roll_call, present = now + _ROLL_CALL_SECONDS, workers_of(self._client)
        lost = [self._workers.pop(address) for address in {*self._workers} - {*present}]
        for worker in lost:
            self._unshared[:0] = filter(None, [range(worker.ended, worker.stop)])
        self._losses += bool(lost)
        if self._losses >= _MOST_LOSSES:
            raise ClusterFailed(
                f"workers keep dying, {lost[0].name} last: see its log, and whether it has memory "
                "enough"
            )
        for address in {*present} - {*self._workers, *self._refused}:
            # By name, so that the scheduler needs none of our code, and an old worker can fail.
            kind = self._submit(address, pkgutil.resolve_name, f"{__package__}.worker:Prepared")
            prepared = self._submit(address, operator.call, kind, *self._arguments)
            self._workers[address] = _Worker(address, str(present[address]["name"]), prepared)
            self._ask(self._workers[address], operator.attrgetter("width", "device"))
        for address, worker in self._workers.items():
            _listen(worker, present[address]["last_seen"], now)
        if self._workers:
            self._alone_since = now
        elif now > self._alone_since + _PATIENCE_SECONDS:
            warnings.warn("the scheduler has no worker: waiting for one to join", stacklevel=1)
            self._alone_since = float("inf")

    def _refuse(self, worker: _Worker, error: ImportError) -> None:
        self._refused[worker.address] = f"worker {worker.name} is refused: {error}"
        del self._workers[worker.address]
        if not self._workers:
            raise ValueError(f"{self._refused[worker.address]}. No other worker is left")
        warnings.warn(self._refused[worker.address], stacklevel=1)

    def _ask(self, worker: _Worker, function: Callable[..., Any], *arguments: Any) -> None:
        worker.question = self._submit(worker.address, function, worker.prepared, *arguments)
        worker.question.add_done_callback(lambda _: self._answered.set())

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._client.status != "running":
            raise ClusterFailed("the scheduler was lost")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, workers=[address], pure=False)


def _listen(worker: _Worker, heartbeat: Any, now: float) -> None:
    if heartbeat != worker.heartbeat:
        worker.heartbeat, worker.heard_at, worker.frozen = heartbeat, now, False
    elif now > worker.heard_at + _SILENCE_SECONDS and not worker.frozen:
        worker.frozen = True
        warnings.warn(
            f"worker {worker.name} has been silent for {_SILENCE_SECONDS:g} s, so it is frozen or "
            "cut off: its seeds go to the next worker that is free",
            stacklevel=1,
        )


def workers_of(client: Any) -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each, by its address."""
    try:
        workers = client.scheduler_info(n_workers=-1).get("workers", {})
    except (OSError, RuntimeError) as error:
        raise ClusterFailed("the scheduler was lost") from error
    if client.status != "running":
        raise ClusterFailed("the scheduler was lost")
    return dict(workers)
