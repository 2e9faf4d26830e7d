"""Showing what long work is doing: a bar on a terminal, and otherwise a line now and then."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from aoecheck.support.progress import Listener, listening

_SECONDS_BETWEEN_LINES = 5.0


@dataclass(frozen=True)
class Step:
    """How far an activity has come since it was first seen, at `began` with `done_then`."""

    activity: str
    done: int
    total: int | None
    began: float
    done_then: int

    def followed_by(self, activity: str, done: int, total: int | None, now: float) -> "Step":
        if total and total == self.total and done >= self.done:
            return replace(self, activity=activity, done=done)
        return Step(activity, done, total, now, done)

    def text(self, now: float) -> str:
        if not self.total:
            return self.activity
        text = f"{self.activity}: {self.done:,} of {self.total:,}"
        if self.done > self.done_then:
            pace = (now - self.began) / (self.done - self.done_then)
            text += f", about {_duration(pace * (self.total - self.done))} left"
        return text


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


@contextmanager
def progress_display() -> Iterator[None]:
    with _bar() if sys.stderr.isatty() else _lines() as listener, listening(listener):
        yield


@contextmanager
def _bar() -> Iterator[Listener]:
    from rich import progress as columns
    from rich.console import Console

    display = columns.Progress(
        columns.SpinnerColumn(),
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    step = Step("Starting", 0, None, time.monotonic(), 0)
    task = display.add_task(step.activity, total=None)

    def update(activity: str, done: int, total: int | None) -> None:
        nonlocal step
        now = time.monotonic()
        step = step.followed_by(activity, done, total, now)
        # `update` cannot take a total back to unknown, nor restart a clock that it has stopped.
        display.tasks[0].total = total
        display.tasks[0].finished_time = None
        display.update(task, description=step.text(now), completed=done)

    with display:
        yield update


@contextmanager
def _lines() -> Iterator[Listener]:
    """A thread writes them, so that a long step with nothing to report is not silent."""
    started = time.monotonic()
    step = Step("Starting", 0, None, started, 0)
    finished = threading.Event()

    def update(activity: str, done: int, total: int | None) -> None:
        nonlocal step
        step = step.followed_by(activity, done, total, time.monotonic())

    def write_lines() -> None:
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            now = time.monotonic()
            print(f"[{_duration(now - started)}] {step.text(now)}", file=sys.stderr, flush=True)

    writer = threading.Thread(target=write_lines, daemon=True)
    writer.start()
    try:
        yield update
    finally:
        finished.set()
        writer.join()
