"""A robot in a child process, which speaks JSON lines on its standard input and output."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

from cmax_jax._arrays import checks
from cmax_jax._robot.robot import MoveFailed

PROTOCOL = 1
MAX_LINE_BYTES = 2**20
_GRACE_SECONDS = 2.0


class BadGreeting(ConnectionError, ValueError):
    """The child is there, but does not speak the protocol."""


class ProcessRobot:
    """Starts `command` and makes it a `Robot`. Use it in a `with` block, which ends the process.

    Attributes:
        goal: The goal that the robot named in its greeting, if any.
        wants_targets: Whether it asked there for each move's target.
    """

    def __init__(
        self, command: Sequence[str], *, timeout: float = 10.0, startup_timeout: float = 120.0
    ) -> None:
        """Waits `startup_timeout` seconds for the greeting, and later `timeout` for each reply."""
        if isinstance(command, str) or not command:
            raise TypeError(f"command must be a list of words, got {command!r}")
        checks.check_number("timeout", timeout)
        checks.check_number("startup_timeout", startup_timeout)
        self._timeout, self._requests = timeout, 0
        self._lines: queue.Queue[bytes] = queue.Queue(maxsize=64)
        # A session of its own, so that Ctrl-C cannot kill the robot before it is told to stop.
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        try:
            threading.Thread(target=self._read_lines, daemon=True).start()
            greeting = self._greeting(startup_timeout)
        except BaseException:
            self.close()
            raise
        self.goal = greeting.get("goal")
        self.wants_targets = greeting.get("targets") is True
        self._wants_limits = greeting.get("limits") is True

    def start_run(self, limits: Mapping[str, Any]) -> None:
        """Passes on how the robot may move, if it asked for that in its greeting."""
        if self._wants_limits:
            self._request("start", limits=limits)

    def observe(self) -> Any:
        """The state that the robot reports."""
        reply = self._request("observe")
        if "state" not in reply:
            raise ValueError(f'the robot\'s reply to observe has no "state": {reply!r:.80}')
        return reply["state"]

    def move(self, action: Any, target: Any = None) -> Any:
        """Returns when the robot says that the move is over, with its `contact` if it has one."""
        fields = {"action": action} | ({} if target is None else {"target": target})
        if (reply := self._request("move", **fields)).get("failed") is True:
            raise MoveFailed
        return reply.get("contact")

    def stop(self) -> None:
        """Tells the robot to stop, even if an earlier request is unanswered."""
        self._request("stop")

    def close(self) -> None:
        """Closes the robot's input, and kills whatever of it is left after a moment."""
        assert self._child.stdin
        try:
            with contextlib.suppress(OSError):
                self._child.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(_GRACE_SECONDS)
        finally:
            with contextlib.suppress(AttributeError, OSError):  # no process groups, or all gone
                os.killpg(self._child.pid, signal.SIGKILL)
            self._child.kill()
            self._child.wait()

    def __enter__(self) -> "ProcessRobot":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _greeting(self, seconds: float) -> dict[str, Any]:
        try:
            greeting = self._receive("its greeting", seconds)
        except ValueError as error:
            raise BadGreeting(
                f"{error}; all else that it prints must go to standard error"
            ) from error
        if greeting.get("protocol") != PROTOCOL:
            raise BadGreeting(
                f'the robot must greet with "protocol": {PROTOCOL}, not {greeting!r:.80}'
            )
        return greeting

    def _next_line(self, what: str, seconds: float) -> bytes:
        """Empty once the robot has ended. Its output may outlive it, in a child of its own."""
        until, code = time.monotonic() + seconds, None
        while True:
            with contextlib.suppress(queue.Empty):
                return self._lines.get(timeout=min(seconds, 0.05))
            late = time.monotonic() > until
            # A launcher may exit with 0, and leave its child to answer.
            if code or (late and code is not None):
                return b""
            if late:
                raise TimeoutError(f"the robot did not send {what} within {seconds:g} s")
            code = self._child.poll()

    def _request(self, request: str, **fields: Any) -> dict[str, Any]:
        assert self._child.stdin
        self._requests += 1
        line = json.dumps({"id": self._requests, "request": request, **fields}) + "\n"
        with contextlib.suppress(BrokenPipeError):  # its end is reported when no reply comes
            self._child.stdin.write(line.encode())
            self._child.stdin.flush()
        for _ in range(self._requests):  # replies to interrupted requests may come first
            reply = self._receive(f"a reply to {request}", self._timeout)
            if reply.get("id") not in range(1, self._requests):
                break
        if reply.get("id") != self._requests:
            raise ValueError(f'the robot\'s reply must have "id": {self._requests}: {reply!r:.80}')
        if reply.get("error") is not None:
            raise RuntimeError(f"the robot could not {request}: {reply['error']}")
        return reply

    def _receive(self, what: str, seconds: float) -> dict[str, Any]:
        if not (line := self._next_line(what, seconds)):
            with contextlib.suppress(queue.Full):
                self._lines.put_nowait(line)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(_GRACE_SECONDS)
            code = self._child.returncode
            raise ConnectionError(f"the robot ended (exit code {code}) before sending {what}")
        if len(line) > MAX_LINE_BYTES:
            raise ValueError(f"the robot sent a line of over {MAX_LINE_BYTES} bytes")
        with contextlib.suppress(ValueError, RecursionError):
            if isinstance(message := json.loads(line), dict):
                return message
        raise ValueError(f"the robot sent {line!r:.80} instead of a JSON object as {what}")

    def _read_lines(self) -> None:
        assert self._child.stdout
        with self._child.stdout as output:
            while line := output.readline(MAX_LINE_BYTES + 1):
                if line.strip():
                    self._lines.put(line)
        self._lines.put(b"")
