"""Lets Ctrl-C and SIGTERM interrupt a wait, but never a save or the order to stop."""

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

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._held = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        if self._allowed:
            self._allowed = False
            raise self._held
