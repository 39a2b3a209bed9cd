"""Hosts that share a run. Trials go through the disk; this only says who is done, or has failed.

`jax.distributed` is not used: no array is shared, and it ends a process where this names a cause.
"""

import _thread
import contextlib
import ipaddress
import json
import os
import signal
import socket
import sys
import threading
import time
from typing import Any

PROTOCOL = "cmax-jax hosts 1"
JOIN_SECONDS = 300.0
_BEAT_SECONDS, _SILENCE_SECONDS, _GRACE_SECONDS = 5.0, 120.0, 5.0
_MAX_LINE_BYTES = 2**14


class HostFailed(RuntimeError):
    """Another host has failed, or never came."""


class Hosts:
    """Within this context, the failure of any host raises `HostFailed` in all the others."""

    def __init__(
        self,
        coordinator: str | None = None,
        count: int = 1,
        number: int = 0,
        bind: str | None = None,
    ) -> None:
        name, _, port = (coordinator or ":0").rpartition(":")
        self._name, self._port, self._bind = name.strip("[]"), int(port), bind
        self.count, self.number = count, number
        self._peers: dict[int, socket.socket] = {}
        self._done = dict.fromkeys(range(1, count), 0)
        self._runs, self._over, self._failure = 0, False, ""
        self._changed = threading.Condition()

    def __enter__(self) -> "Hosts":
        if self.count > 1:
            try:
                self._call() if self.number else self._listen()
            except BaseException as error:
                self._leave(error)
                raise
            threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        try:
            if error is None and self.number:
                self._wait(lambda: self._over)
        except BaseException as late:
            error = late
            raise
        finally:
            failure = self._failure
            self._leave(error)
            if failure:
                raise HostFailed(failure) from None

    def finish_share(self) -> None:
        """Says that this host's share of a run is on the disk. The first waits for the others."""
        self._runs += 1
        if self.number:
            self._send(done=self._runs)
        else:
            self._wait(lambda: all(done >= self._runs for done in self._done.values()))

    def _listen(self) -> None:
        address = self._bind or listening_address(self._name)
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        try:
            server = socket.create_server((address, self._port), family=family, backlog=self.count)
        except OSError as error:
            raise ValueError(
                f"coordinator cannot listen on {address}:{self._port} ({error.strerror}): choose "
                "another port, or one of this host's own addresses with --bind"
            ) from error
        until = time.monotonic() + JOIN_SECONDS
        with server:
            server.settimeout(0.5)
            while missing := [str(n) for n in self._done if n not in self._peers]:
                if time.monotonic() > until:
                    raise HostFailed(
                        f"host {', '.join(missing)} did not join within {JOIN_SECONDS:g} s"
                    )
                with contextlib.suppress(TimeoutError):
                    self._admit(server.accept()[0])

    def _admit(self, peer: socket.socket) -> None:
        peer.settimeout(_GRACE_SECONDS)
        try:
            with peer.makefile("rb", buffering=0) as lines:
                hello = json.loads(lines.readline(_MAX_LINE_BYTES))
            number, count = int(hello[PROTOCOL]), hello["hosts"]
        except (KeyError, OSError, TypeError, ValueError):
            peer.close()  # something else that found the port
            return
        if count != self.count or number not in self._done or number in self._peers:
            self._peers[-1] = peer
            raise ValueError(
                f"host {number} of {count} joined a run of {self.count} hosts, or joined twice"
            )
        self._follow(number, peer)

    def _call(self) -> None:
        until = time.monotonic() + JOIN_SECONDS
        while not self._peers:
            try:
                peer = socket.create_connection((self._name, self._port), _GRACE_SECONDS)
            except OSError as error:
                if time.monotonic() > until or isinstance(error, socket.gaierror):
                    raise HostFailed(
                        f"host 0 did not answer at {self._name}:{self._port}: {error}"
                    ) from error
                time.sleep(0.1)
                continue
            peer.sendall(json.dumps({PROTOCOL: self.number, "hosts": self.count}).encode() + b"\n")
            self._follow(0, peer)

    def _follow(self, number: int, peer: socket.socket) -> None:
        peer.settimeout(_SILENCE_SECONDS + JOIN_SECONDS * (number == 0))
        self._peers[number] = peer
        threading.Thread(target=self._read, args=(number, peer), daemon=True).start()

    def _read(self, number: int, peer: socket.socket) -> None:
        cause = f"host {number} ended without a word: it was killed, or its network is down"
        with contextlib.suppress(OSError, ValueError), peer.makefile("rb") as lines:
            while line := lines.readline(_MAX_LINE_BYTES):
                message = json.loads(line)
                peer.settimeout(_SILENCE_SECONDS)
                if "failed" in message:
                    cause = str(message["failed"])
                    break
                with self._changed:
                    if "done" in message:
                        self._done[number] = message["done"]
                    self._over |= "over" in message
                    self._changed.notify_all()
        self._fail(cause)

    def _fail(self, cause: str) -> None:
        """Interrupts the main thread, or ends the process if that is stuck in the compiler."""
        with self._changed:
            if self._over or self._failure:
                return
            self._failure = cause
        self._send(failed=cause)
        _thread.interrupt_main(signal.SIGTERM)
        if not self._wait(lambda: self._over, _GRACE_SECONDS):
            print(f"cmax: {cause}; the same command continues", file=sys.stderr, flush=True)
            os._exit(1)  # every file is written atomically

    def _wait(self, ready: Any, seconds: float = float("inf")) -> bool:
        until = time.monotonic() + seconds
        with self._changed:
            while not ready() and time.monotonic() < until:
                self._changed.wait(0.1)  # in short waits, between which signals are handled
            return bool(ready())

    def _beat(self) -> None:
        while not self._wait(lambda: self._over, _BEAT_SECONDS):
            self._send()

    def _send(self, **message: Any) -> None:
        with self._changed:
            for peer in self._peers.values():
                with contextlib.suppress(OSError):
                    peer.sendall(json.dumps(message).encode() + b"\n")

    def _leave(self, error: BaseException | None) -> None:
        with self._changed:
            self._over = True
        if error is None:
            self._send(over=True)
        elif not self._failure:
            stopped = not isinstance(error, Exception)
            cause = "was stopped by a signal" if stopped else f"failed: {error!s:.1000}"
            self._send(failed=f"host {self.number} {cause}")
        for peer in self._peers.values():
            with contextlib.suppress(OSError):
                peer.shutdown(socket.SHUT_WR)
            peer.close()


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
