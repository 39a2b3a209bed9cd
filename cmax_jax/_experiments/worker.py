"""What runs on a Dask worker: a compiled program, which is given seeds and asked for its trials."""

import dataclasses
import pickle
import time
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import cloudpickle
import numpy as np

from cmax_jax._experiments import parcels
from cmax_jax._experiments.machine import Machine, device_name
from cmax_jax._experiments.sharded import Snapshot
from cmax_jax._search.status import Status

_ANSWER_SECONDS = 1.0
"""A worker stands idle while its answer travels, so it does not answer more often than this."""


class Prepared:
    """Stays on the worker, as the result of a task, until the client lets go of it.

    Its name and its first argument must stay as they are in every release, so that a client of
    any other release can be refused. That is done with an `ImportError`.
    """

    own_machine: ClassVar[Machine | None] = None
    """The flags of the command that started this worker, which count before the client's."""

    def __init__(self, versions: Mapping[str, str], machine: bytes, parcel: bytes) -> None:
        from distributed import get_worker

        for name, ours in parcels.versions().items():
            if ours != versions.get(name):
                raise ImportError(f"{name} is {ours} there, and {versions.get(name)} here")
        chosen: Machine = self.own_machine or pickle.loads(machine)
        dataclasses.replace(chosen, devices=chosen.devices or get_worker().state.nthreads).prepare()
        make_runner, optimize = parcels.unpacked(parcel)
        self._runner = make_runner(**chosen.sizes())
        self._runner.compile(optimize)
        self._snapshots: Iterator[Snapshot] = iter(())
        self._owes_first = False
        self.width = self._runner.lanes * self._runner.devices
        self.device = device_name()

    def __call__(self, needed: int, *share: Any) -> bytes:
        """The next snapshot, at once if the first `needed` trials have ended.

        A `share` begins other seeds. It has those, the values of the variables, and whether the
        moves of the first trial are wanted.
        """
        if share:
            self._snapshots, self._owes_first = self._runner.run(*share[:2]), share[2]
        until = time.monotonic() + _ANSWER_SECONDS
        for snapshot in self._snapshots:
            running = snapshot.outcomes.status[: needed - snapshot.offset] == Status.RUNNING
            if time.monotonic() > until or not np.any(running):
                break
        first = snapshot.first if self._owes_first else None
        self._owes_first &= first is None
        return cloudpickle.dumps(snapshot._replace(first=first))
