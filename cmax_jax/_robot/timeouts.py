"""A limit on each call to a robot, in any thread and on any system."""

import contextlib
import ctypes
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

Call = Callable[[str, Callable[[], Any]], Any]
"""`(what, function) -> its result`, or a `TimeoutError` that names `what`."""
_AGAIN_SECONDS, _STUCK_SECONDS = 0.25, 1.0


class Expired(BaseException):
    """Raised inside a call that has run out of time. No `except Exception` takes it."""


@contextlib.contextmanager
def limited(seconds: float | None, robot: Any) -> Iterator[Call]:
    """Gives the function through which to call. A call that nothing can interrupt gets a `stop`."""

    def clock() -> float:
        return time.monotonic() - getattr(robot, "excused_seconds", 0.0)

    if seconds is None:
        yield lambda what, function: function()
        return
    can_signal = hasattr(signal, "pthread_kill") and hasattr(signal, "SIGURG")
    in_place = can_signal and threading.current_thread() is threading.main_thread()
    limiter = _InPlace(seconds, clock, robot.stop) if in_place else _InWorker(seconds, clock)
    with contextlib.closing(limiter):

        def call(what: str, function: Callable[[], Any]) -> Any:
            try:
                return limiter.call(function, may_stop=what != "stop")
            except Expired:
                raise TimeoutError(
                    f"the robot did not finish {what} within {seconds:g} s"
                ) from None

        yield call


class _InPlace:
    """Calls in the main thread, which a watchdog interrupts. SIGALRM is left to the caller."""

    def __init__(self, seconds: float, clock: Callable[[], float], stop: Callable[[], Any]) -> None:
        self._clock = clock
        self._seconds, self._stop, self._closed = seconds, stop, threading.Event()
        self._due: float | None = None
        self._may_stop = False
        self._before = signal.signal(signal.SIGURG, self._on_signal)
        self._watchdog = threading.Thread(
            target=self._watch, args=(threading.get_ident(),), daemon=True
        )
        self._watchdog.start()

    def call(self, function: Callable[[], Any], may_stop: bool) -> Any:
        due = self._clock() + self._seconds
        try:
            self._due, self._may_stop = due, may_stop
            result = function()
        finally:
            self._due = None
        if self._clock() > due:  # it swallowed even that, or was in native code
            raise Expired
        return result

    def close(self) -> None:
        self._closed.set()
        self._watchdog.join(_STUCK_SECONDS)
        signal.signal(signal.SIGURG, signal.SIG_DFL if self._before is None else self._before)

    def _on_signal(self, number: int, frame: Any) -> None:
        if self._due is not None and self._clock() > self._due:
            raise Expired
        if callable(self._before):
            self._before(number, frame)

    def _watch(self, main: int) -> None:
        pause = min(self._seconds / 10, 0.05)
        while not self._closed.wait(pause):
            late = 0.0 if (due := self._due) is None else self._clock() - due
            pause = _AGAIN_SECONDS if late > 0 else min(self._seconds / 10, 0.05)
            if late > 0:
                signal.pthread_kill(main, signal.SIGURG)
            if late > _STUCK_SECONDS and self._may_stop:
                self._may_stop = False
                with contextlib.suppress(Exception):  # the loop stops it again, and reports
                    self._stop()


class _InWorker:
    """Calls in one other thread, which is given up if it takes too long."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self._seconds, self._clock = seconds, clock
        self._start()

    def call(self, function: Callable[[], Any], may_stop: bool) -> Any:
        due = self._clock() + self._seconds
        self._jobs.put(function)
        try:
            outcome = None
            while outcome is None:
                if self._clock() > due:
                    raise Expired
                with contextlib.suppress(queue.Empty):  # in short waits, for Ctrl-C on Windows
                    outcome = self._outcomes.get(timeout=min(self._seconds / 10, 0.05))
        except BaseException:
            self._give_up()
            raise
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def close(self) -> None:
        self._jobs.put(None)

    def _start(self) -> None:
        self._jobs, self._outcomes = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        self._worker = threading.Thread(
            target=_work, args=(self._jobs, self._outcomes), daemon=True
        )
        self._worker.start()

    def _give_up(self) -> None:
        """The call gets `Expired` at its next line of Python, so that it sends nothing more."""
        assert self._worker.ident
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self._worker.ident), ctypes.py_object(Expired)
        )
        self.close()
        self._worker.join(0.1)
        self._start()


def _work(jobs: queue.SimpleQueue[Any], outcomes: queue.SimpleQueue[Any]) -> None:
    with contextlib.suppress(Expired):
        while function := jobs.get():
            try:
                outcomes.put((function(), None))
            except BaseException as error:
                outcomes.put((None, error))
