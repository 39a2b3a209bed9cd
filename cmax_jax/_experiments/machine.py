"""Where a command runs: devices, lanes and hosts. None of it changes what is computed."""

import contextlib
import dataclasses
import gc
import math
import os
from typing import Any

import jax

from cmax_jax._arrays import checks
from cmax_jax._arrays.fuse.kernel import untested_release
from cmax_jax._stored.shelf import cache_folder

_MAX_DEVICES, MAX_LANES = 1024, 2**19


@dataclasses.dataclass(frozen=True)
class Machine:
    """Where to run."""

    devices: int | None = None
    """How many local devices to use. By default all accelerators, or else all CPU cores."""
    lanes: int | None = None
    """Trials in flight on each device. By default chosen for the device and the memory."""
    memory: float | None = None
    """The memory budget of this host in GB. By default half of what the devices have."""
    scheduler: str | None = None
    """The address of a Dask scheduler, whose workers then run the trials."""
    coordinator: str | None = None
    """ADDRESS:PORT of host 0, if this command is started on several hosts with no scheduler."""
    bind: str | None = None
    """The address on which host 0 listens, if the coordinator's is not one of its own."""
    hosts: int = 1
    """How many hosts run this command."""
    host: int = 0
    """Which of them this is, from 0."""
    traceback: bool = False
    """Show where an error was raised."""

    @property
    def is_cluster(self) -> bool:
        """Whether Dask's workers run the trials."""
        return self.scheduler is not None or self.hosts > 1

    def sizes(self) -> dict[str, Any]:
        """What a `ShardedRunner` takes from it."""
        memory = math.ceil(self.memory * 1e9) if self.memory else None
        return {"devices": self.devices, "lanes": self.lanes, "memory": memory}

    def check(self) -> None:
        """Refuses what makes no sense."""
        if self.devices is not None:
            checks.check_count("devices", self.devices, most=_MAX_DEVICES)
        if self.lanes is not None:
            checks.check_count("lanes", self.lanes, most=MAX_LANES)
        if self.memory is not None:
            checks.check_number("memory", self.memory)
        checks.check_count("hosts", self.hosts)
        checks.check_count("host", self.host, least=0, most=self.hosts - 1)
        if self.hosts > 1 and not self.coordinator:
            raise ValueError("hosts above 1 needs --coordinator, the ADDRESS:PORT of host 0")
        if self.scheduler is not None and (self.hosts > 1 or ":" not in self.scheduler):
            raise ValueError("scheduler must be ADDRESS:PORT, and cannot go with --hosts")
        address, _, port = (self.coordinator or "").rpartition(":")
        if self.coordinator and not (address and port.isdigit() and int(port) < 2**16):
            raise ValueError(f"coordinator must be ADDRESS:PORT, got {self.coordinator!r}")

    def prepare(self) -> None:
        """Configures JAX, which must not have started a backend yet for `devices` to apply."""
        with contextlib.suppress(RuntimeError):  # the caller's backend is already up: use it as is
            jax.config.update("jax_num_cpu_devices", self.devices or cores())
        if self.devices:  # XLA's spare threads cost more in handovers than they bring
            os.environ.setdefault("PJRT_NPROC", str(self.devices))
        flags = os.environ.get("XLA_FLAGS", "")
        # Takes a quarter off compiling a long kernel. An LLVM that did not know it would exit.
        if not (untested_release() or "xla_backend_extra_options" in flags):
            os.environ["XLA_FLAGS"] = (
                f"{flags} --xla_backend_extra_options=-forget-scev-loop-unroll"
            )
        use_compilation_cache()
        gc.set_threshold(50_000)  # tracing makes millions of objects, and frees almost none


def use_compilation_cache() -> None:
    """Keeps compiled programs between commands, unless the user has chosen a place for them."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # no writable home: just compile
            cache = cache_folder()
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))


def device_name() -> str:
    """The kind of device that this process computes on."""
    device = jax.local_devices()[0]
    return "cpu" if device.platform == "cpu" else f"{device.platform} {device.device_kind}"


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
