"""The robot's side of the JSON-lines protocol. It needs only the standard library: copy it.

It is installed as the module `cmax_robot`.
"""

from __future__ import annotations

import contextlib
import json
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# Seconds from a reason to stop. The driver kills the robot 2 s after it closes the input.
_INTERRUPT_AFTER, _STOP_FROM_THREAD_AFTER, _EXIT_AFTER = 0.25, 0.75, 1.75
_WORK = "start", "observe", "move"
"""Any other request is taken for a stop."""


class MoveFailed(Exception):
    """Raised by a robot's `move` to say that it ended the episode badly."""


class _Interrupted(BaseException):
    """Raised inside a call that is in the way of a stop. No `except Exception` takes it."""


def serve(make_robot: Callable[[], Any]) -> None:
    """Answers requests with a robot that has `observe`, `move`, `stop` and perhaps `goal`.

    If it has `wants_targets = True`, its `move` gets the state that the model predicts too. If it
    has `start_run`, that gets the joints' limits at the start of each run. A `move` that touched
    something may return a dict with any of `link`, `point` and `state`.

    Every call is made in this thread. A stop request, the end of the input or SIGTERM interrupts a
    call that hangs. Only if it still does not return is `stop` called from another thread.
    """
    # Whatever the robot's libraries print goes to standard error, and not into the protocol.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    _Server(make_robot(), replies).run()


class _Server:
    """One thread calls the robot, one reads the input, and one sees that each stop happens."""

    def __init__(self, robot: Any, replies: Any) -> None:
        self._robot, self._replies, self._writing = robot, replies, threading.Lock()
        # The end of the input stands in these as None, or as an exception to raise.
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._stops: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._in_call = False
        self._overdue: threading.Event | None = None  # set once a late stop has begun
        self._main: int | None = None  # the thread that calls the robot, if signals reach it

    def run(self) -> None:
        with self._signals():
            try:
                self._send(
                    protocol=1,
                    goal=getattr(self._robot, "goal", None),
                    targets=getattr(self._robot, "wants_targets", False) is True,
                    limits=callable(getattr(self._robot, "start_run", None)),
                )
                for job in (self._read, self._watch):
                    threading.Thread(target=job, daemon=True).start()
                while isinstance(request := self._next(), dict):
                    self._answer(request)
                if request is not None:
                    raise request
            finally:
                self._in_call = False
                self._robot.stop()  # the input ends if the driver dies

    def _next(self) -> Any:
        request, begun = self._requests.get()
        if begun:
            begun.set()
        return request

    def _answer(self, request: dict[str, Any]) -> None:
        try:
            if request["request"] in _WORK:
                self._send(id=request["id"], **self._work(request))
                return
            self._robot.stop()
            reply: dict[str, Any] = {}
        except (Exception, _Interrupted) as error:
            kind = type(error).__name__  # by name, so that the library's own class does too
            failed = request["request"] == "move" and kind == MoveFailed.__name__
            reply = {"failed": True} if failed else {"error": f"{kind.lstrip('_')}: {error}"}
        # A stop that both threads carry out is answered once.
        if request.setdefault("answered by", threading.get_ident()) == threading.get_ident():
            self._send(id=request["id"], **reply)

    def _work(self, request: dict[str, Any]) -> dict[str, Any]:
        reply = {}
        try:
            self._in_call = True
            self._interrupt()
            if request["request"] == "observe":
                reply["state"] = self._robot.observe()
            elif request["request"] == "move":
                felt = self._robot.move(*[request[k] for k in ("action", "target") if k in request])
                if isinstance(felt, dict) and felt and felt.keys() <= {"link", "point", "state"}:
                    reply["contact"] = felt
            else:
                self._robot.start_run(request["limits"])
            self._interrupt()  # a move that a stop cut short must not pass for a finished one
        finally:
            self._in_call = False
        return reply

    def _send(self, **message: Any) -> None:
        line = json.dumps(message, default=lambda array: array.tolist())
        with self._writing:
            print(line, file=self._replies, flush=True)

    def _read(self) -> None:
        end = None
        try:
            # Not sys.stdin, whose lock this thread would hold while Python exits.
            with open(os.dup(0), "rb") as lines:
                for line in filter(bytes.strip, lines):
                    request = _parsed(line)
                    if request["request"] in _WORK:
                        self._requests.put((request, None))
                    else:
                        self._put_stop(request)
        except Exception as error:
            end = error
        self._put_stop(end)

    def _put_stop(self, request: Any) -> None:
        begun = threading.Event()
        self._stops.put((request, begun, time.monotonic()))
        self._requests.put((request, begun))

    def _watch(self) -> None:
        while True:
            request, begun, since = self._stops.get()
            if begun.wait(since + _INTERRUPT_AFTER - time.monotonic()):
                continue
            self._overdue = begun
            if self._in_call and self._main:
                signal.pthread_kill(self._main, signal.SIGURG)
            if begun.wait(since + _STOP_FROM_THREAD_AFTER - time.monotonic()) or not self._in_call:
                continue
            with contextlib.suppress(Exception):  # the driver may be gone
                self._answer(request) if isinstance(request, dict) else self._robot.stop()
            if not (
                isinstance(request, dict) or begun.wait(since + _EXIT_AFTER - time.monotonic())
            ):
                os._exit(1)  # a driver that has died cannot kill this process

    def _interrupt(self, *_: object) -> None:
        if self._in_call and self._overdue and not self._overdue.is_set():
            raise _Interrupted("the robot was told to stop")

    @contextlib.contextmanager
    def _signals(self) -> Iterator[None]:
        """Python has them in the main thread only. A robot's own handlers are left alone."""
        if os.name != "posix" or threading.current_thread() is not threading.main_thread():
            yield
            return
        endings = [
            n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL
        ]

        def end(number: int, *_: object) -> None:
            if number in endings:
                self._put_stop(SystemExit(128 + number))

        def listen() -> None:  # a handler does not run while the main thread is in native code
            while number := os.read(heard, 1):
                end(number[0])

        heard, told = os.pipe()
        os.set_blocking(told, False)
        if (wakeup := signal.set_wakeup_fd(told)) != -1:
            signal.set_wakeup_fd(wakeup)
        threading.Thread(target=listen, daemon=True).start()
        before = {number: signal.signal(number, end) for number in endings}
        before[signal.SIGURG] = signal.signal(signal.SIGURG, self._interrupt)
        self._main = threading.get_ident()

        def restore() -> None:
            if self._main:
                self._main = None
                signal.set_wakeup_fd(wakeup)
                os.close(told)
                for number, handler in before.items():
                    signal.signal(number, signal.SIG_DFL if handler is None else handler)

        os.register_at_fork(after_in_child=restore)  # SIGTERM must still end the robot's children
        try:
            yield
        finally:
            restore()


def _parsed(line: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(request := json.loads(line), dict) and {"id", "request"} <= request.keys():
            return request
    raise ValueError(f'a request must be a JSON object with "id" and "request", got {line!r:.80}')
