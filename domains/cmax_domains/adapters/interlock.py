"""Keeps an arm from starting anything after a stop or a fault, whichever thread those come from."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator

_STUCK_SECONDS = 1.0
"""A stop waits so long for a command that is being sent, and then goes ahead."""


class Stopped(RuntimeError):
    """`stop` was called during a move, so the move says nothing about the world."""


class Interlock:
    """A stop ends the move under way. A fault also refuses later moves, until a new run starts.

    The thread that drives a run stops the arm at the run's end, and may then move it again. A stop
    from any other thread is a request to end that run, so it holds between the run's moves too.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._driver: threading.Thread | None = None  # of the run under way
        self._mover: threading.Thread | None = None
        self._stopped, self._fault = False, ""

    def start_run(self) -> None:
        """Asks for motion anew."""
        self._check_idle()
        self._driver, self._stopped, self._fault = threading.current_thread(), False, ""

    def stop(self, halt: Callable[[], None]) -> None:
        """Calls `halt`, after which the move under way can send nothing more."""
        self._stopped, thread = True, threading.current_thread()
        if thread is self._mover:  # from a signal handler: the move halts as soon as it goes on
            return
        if thread is self._driver:
            self._driver = None
        locked = self._lock.acquire(timeout=_STUCK_SECONDS)
        try:
            halt()
        finally:
            if locked:
                self._lock.release()

    @contextlib.contextmanager
    def moving(self) -> Iterator[None]:
        """One move."""
        self._check_idle()
        if self._fault:
            raise RuntimeError(f"the arm stays still after a fault, until a new run: {self._fault}")
        if self._driver is None:
            self._stopped = False
        try:
            self._mover = threading.current_thread()
            self.check()
            yield
        finally:
            self._mover = None

    @contextlib.contextmanager
    def on_failure(self, halt: Callable[[], None]) -> Iterator[None]:
        """Halts the arm if the block raises, and takes any error but a stop for a fault."""
        try:
            yield
        except BaseException as error:
            if isinstance(error, Exception) and not self._stopped:
                self._fault = f"{type(error).__name__}: {error}"
            with self._lock:
                self._mover = None
                try:
                    halt()
                except Exception as second:  # `stop` tries again, and the first error says more
                    warnings.warn(f"the arm could not be halted: {second}", stacklevel=2)
            # A stop from another thread clears the command that this one may be about to read.
            if self._stopped and isinstance(error, Exception) and not isinstance(error, Stopped):
                raise Stopped("the arm was told to stop") from error
            raise

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """A short step that comes wholly before a stop, or else raises `Stopped`."""
        self.check()
        with self._lock:
            self.check()
            yield

    def check(self) -> None:
        """Raises in a move that has been stopped."""
        if self._stopped and self._mover is threading.current_thread():
            raise Stopped("the arm was told to stop")

    def _check_idle(self) -> None:
        if self._mover is not None and self._mover is not threading.current_thread():
            raise RuntimeError("the arm's last move has not returned")
