"""Running a command: progress and warnings to standard error, the result to standard output."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import typer

from aoecheck.commands.flag_names import with_flags
from aoecheck.support.errors import AoecheckError, InputError
from aoecheck.support.progress import listening

_EXIT_STATUS = {"verified": 0, "refuted": 1, "inconclusive": 3}
_COLOURS = {"verified": "green", "refuted": "red", "inconclusive": "yellow"}
_BAD_INPUT, _INTERRUPTED = 2, 130
_SECONDS_BETWEEN_LINES = 10.0


def run(work: Callable[[], Any], as_json: bool) -> None:
    try:
        with _progress_display():
            result = work()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    except Exception as error:
        raise typer.Exit(_report_failure(error, as_json)) from None
    for warning in getattr(result, "warnings", ()):
        print(f"Warning: {with_flags(warning)}", file=sys.stderr)
    if as_json:
        print(json.dumps(_json_record(result), allow_nan=False))
        for problem in getattr(result, "problems", ()):
            print(with_flags(problem), file=sys.stderr)
    else:
        _show(result)
    raise typer.Exit(_EXIT_STATUS[getattr(result, "verdict", "verified")])


def _json_record(result: Any) -> dict[str, Any]:
    record: dict[str, Any] = result.to_dict()
    for key in record.keys() & {"warnings", "problems"}:
        record[key] = [with_flags(message) for message in record[key]]
    return record


def _report_failure(error: Exception, as_json: bool) -> int:
    """Python would end with status 1 on a bug, which means `refuted` here."""
    message = with_flags(str(error))
    if isinstance(error, MemoryError):
        message = "ran out of memory. Use a smaller model, or a larger machine."
    elif not isinstance(error, AoecheckError):
        sys.excepthook(type(error), error, error.__traceback__)
        message = "this is a bug in aoecheck. Please report it, with the lines above."
    print(f"Error: {message}", file=sys.stderr)
    is_input = isinstance(error, InputError)
    if as_json:
        print(json.dumps({"error": message} | ({} if is_input else {"verdict": "inconclusive"})))
    return _BAD_INPUT if is_input else _EXIT_STATUS["inconclusive"]


def _show(result: Any) -> None:
    sections = [
        replace(section, rows=[list(map(with_flags, row)) for row in section.rows])
        for section in result._sections()
    ]
    if not sys.stdout.isatty():
        text = "\n\n".join(section.as_text() for section in sections)
        print(
            text.encode(sys.stdout.encoding or "utf-8", "replace").decode(
                sys.stdout.encoding or "utf-8"
            )
        )
        return
    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    for number, section in enumerate(sections):
        colour = _COLOURS.get(section.title.removeprefix("Verdict: ").partition(" ")[0], "")
        console.print("\n" * bool(number) + section.title, style=f"bold {colour}")
        table = Table(
            box=None, show_header=bool(section.header), header_style="dim", pad_edge=False
        )
        for name in section.header or [""] * max(map(len, section.rows), default=0):
            table.add_column(name, overflow="fold")
        for row in section.rows:
            table.add_row(*row)
        if section.rows:
            console.print(Padding(table, (0, 0, 0, 2), expand=False))


@contextmanager
def _progress_display() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(listening(_bar(stack) if sys.stderr.isatty() else _lines()))
        yield


def _bar(stack: ExitStack) -> Callable[[str, int, int | None], None]:
    from rich import progress as columns
    from rich.console import Console

    display = columns.Progress(
        columns.SpinnerColumn(),
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TaskProgressColumn(),
        columns.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = stack.enter_context(display).add_task("Starting", total=None)

    def update(activity: str, done: int, total: int | None) -> None:
        display.tasks[0].total = total  # `update` cannot take a total back to unknown.
        display.update(task, description=activity, completed=done)

    return update


def _lines() -> Callable[[str, int, int | None], None]:
    """For a log file: a line now and then."""
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def update(activity: str, done: int, total: int | None) -> None:
        nonlocal due
        if time.monotonic() > due:
            print(activity + (f": {done:,} of {total:,}" if total else ""), file=sys.stderr)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return update
