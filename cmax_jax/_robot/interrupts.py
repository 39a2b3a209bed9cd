"""Lets Ctrl-C, SIGTERM and timeouts interrupt a wait, but never a save or the order to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any


class Interrupts:
    """Within this context a signal is held back until the next `allowed` block, or its end.

    Python delivers signals to the main thread only, so in any other this does nothing.
    """

    def __init__(self) -> None:
        self._held: BaseException | None = None
        self._allowed = False
        self._previous: dict[int, Any] = {}
        self._main = threading.current_thread() is threading.main_thread()

    def __enter__(self) -> "Interrupts":
        for name in ("SIGINT", "SIGTERM", "SIGHUP") if self._main else ():
            number = getattr(signal, name, None)
            under_nohup = name == "SIGHUP" and number and signal.getsignal(number) == signal.SIG_IGN
            if number and not under_nohup:
                self._previous[number] = signal.signal(number, self._on_signal)
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._held and kind is None:
            raise self._held

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        """Raises `KeyboardInterrupt`, or `SystemExit` for other signals, before or in the block."""
        self._allowed = True
        try:
            if self._held:
                raise self._held
            yield
        finally:
            self._allowed = False

    @contextlib.contextmanager
    def limited(self, seconds: float | None, what: str) -> Iterator[None]:
        """Raises `TimeoutError` in a block that takes longer."""
        if seconds is None:
            yield
            return
        if not (self._main and hasattr(signal, "SIGALRM")):
            raise ValueError("timeout needs the main thread of a POSIX system")

        def expire(*_: object) -> None:
            raise TimeoutError(f"the robot did not finish {what} within {seconds:g} s")

        previous = signal.signal(signal.SIGALRM, expire)
        signal.setitimer(signal.ITIMER_REAL, seconds)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._held = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        if self._allowed:
            self._allowed = False
            raise self._held
