"""Reaches a Dask cluster: the user's own, or one that the hosts of a command make among them."""

import asyncio
import contextlib
import dataclasses
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from cmax_jax._experiments.cluster import ClusterFailed, workers_of
from cmax_jax._experiments.machine import Machine, cores
from cmax_jax._experiments.worker import Prepared

JOIN_SECONDS = 300.0
_CONNECT_SECONDS, _FAREWELL_SECONDS = 30.0, 10.0
_NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


class Served(Exception):
    """This host has worked for host 0 to the end, and has nothing to print."""


@dataclasses.dataclass
class _Told:
    failure: str | None = "host 0 ended without a word: it was killed, or its network is down"


@contextlib.contextmanager
def started(machine: Machine) -> Iterator[Any]:
    """Prepares this process, and gives a Dask client, or None if everything is to run here."""
    machine.check()
    if machine.scheduler:  # the client only builds the domain, and must leave the GPUs to workers
        jax.config.update("jax_platforms", "cpu")
    machine.prepare()
    if not machine.is_cluster:
        yield None
        return
    import distributed  # it takes a second, and starts threads

    for logger in ("distributed", "distributed.client", "asyncio"):  # a failure is one message
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    if machine.scheduler:
        try:
            client = distributed.Client(machine.scheduler, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise ValueError(f"scheduler {machine.scheduler} does not answer: {error}") from error
        with client:
            yield client
        return
    Prepared.own_machine = machine
    name, _, port = (machine.coordinator or "").rpartition(":")
    scheme = "tls" if distributed.Security().require_encryption else "tcp"
    options = {
        "name": f"host {machine.host}",
        "nthreads": cores(),
        "memory_limit": 0,
    } | _NO_DASHBOARD
    if machine.host:
        asyncio.run(_serve(f"{scheme}://{name}:{port}", options))
        raise ClusterFailed(_Told.failure) if _Told.failure else Served
    address = machine.bind or listening_address(name.strip("[]"))
    with _hosting({"host": address, "protocol": scheme}, int(port), options) as client:
        _wait_for(client, machine.hosts)
        yield client


async def _serve(scheduler: str, options: dict[str, Any]) -> None:
    from distributed import Worker

    try:
        worker = await Worker(scheduler, death_timeout=JOIN_SECONDS, **options)
    except (OSError, RuntimeError, ValueError) as error:
        cause = error.__cause__ or error
        raise ClusterFailed(f"could not join host 0 at {scheduler}: {cause}") from error
    await worker.finished()


@contextlib.contextmanager
def _hosting(place: dict[str, Any], port: int, options: dict[str, Any]) -> Iterator[Any]:
    """A scheduler and a worker in this process. In the end, the others are told how it went."""
    from distributed import Client, Scheduler, SpecCluster, Worker

    place = place | _NO_DASHBOARD
    try:
        cluster = SpecCluster(
            scheduler={"cls": Scheduler, "options": place | {"port": port}},
            workers={0: {"cls": Worker, "options": place | options}},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"coordinator cannot listen on {place['host']}:{port}: choose another port, or one of "
            "this host's own addresses with --bind"
        ) from error
    with cluster, Client(cluster) as client:
        failure: str | None = "host 0 was stopped by a signal"
        try:
            yield client
            failure = None
        except Exception as error:
            failure = f"host 0 failed: {error!s:.1000}"
            raise
        finally:
            # In a thread, since a frozen host would never answer.
            farewell = threading.Thread(target=_tell, args=(client, failure), daemon=True)
            farewell.start()
            farewell.join(_FAREWELL_SECONDS)


def _tell(client: Any, failure: str | None) -> None:
    with contextlib.suppress(OSError, asyncio.CancelledError):
        client.run(setattr, _Told, "failure", failure, on_error="ignore")


def _wait_for(client: Any, hosts: int) -> None:
    """A host that came after the run had ended would wait for it in vain."""
    until, missing = time.monotonic() + JOIN_SECONDS, {f"host {n}" for n in range(hosts)}
    while missing := missing - {facts["name"] for facts in workers_of(client).values()}:
        if time.monotonic() > until:
            names = ", ".join(sorted(missing))
            raise ClusterFailed(f"{names} did not join within {JOIN_SECONDS:g} s")
        time.sleep(0.1)


def listening_address(name: str) -> str:
    """The coordinator's own address, unless that is a machine's name which it takes for loopback.

    Debian maps a machine's name to 127.0.1.1, where no other machine would find it.
    """
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(name))
    try:
        address = str(socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)[0][4][0])
    except socket.gaierror as error:
        raise ValueError(f"coordinator names an unknown host, {name!r}") from error
    hidden = ipaddress.ip_address(address).is_loopback and name.partition(".")[0] != "localhost"
    return "0.0.0.0" if hidden else address
