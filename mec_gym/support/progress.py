"""Shows the progress of long work on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_INTERVAL_S = 15


@contextmanager
def progress_bar(label: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield the function that updates it with the amount done so far."""
    if not show:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(label), total=total)
        last_logged_s = 0.0

        def update(done: int) -> None:
            nonlocal last_logged_s
            bar.update(task, completed=done)
            elapsed_s = bar.tasks[0].elapsed or 0.0
            # A log file cannot show a moving bar, so it gets a line at intervals.
            if not console.is_terminal and elapsed_s > last_logged_s + _LOG_INTERVAL_S:
                last_logged_s = elapsed_s
                console.print(f"{label}: {done / total:.0%} after {elapsed_s:.0f} s", markup=False)

        yield update


@contextmanager
def counting_bar(label: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield the function that adds an amount which has just been done."""
    with progress_bar(label, total, show) as update:
        done = 0

        def advance(amount: int) -> None:
            nonlocal done
            done += amount
            update(min(done, total))  # Some work may be done twice.

        yield advance
