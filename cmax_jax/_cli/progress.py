"""The progress bar."""

from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)


class _LazyProgress(Progress):
    """Prints nothing until it has a task, so that an early error stands alone."""

    def __enter__(self) -> "_LazyProgress":
        return self

    def add_task(self, *positional: Any, **keywords: Any) -> TaskID:
        self.start()
        return super().add_task(*positional, **keywords)

    def stop(self) -> None:
        if self.live.is_started:
            self.live.stop()
            if self.tasks and not self.console.is_interactive:
                self.console.print()


def progress_bar() -> Progress:
    """A bar on standard error. Where that is no terminal, it shows only its final state."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    return _LazyProgress(*columns, TimeElapsedColumn(), console=Console(stderr=True))
