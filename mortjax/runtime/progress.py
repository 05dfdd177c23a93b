"""A progress bar on standard error, shown where someone is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mortjax.runtime.parallel import nested


@contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. With ``show=None`` it appears in terminals and notebooks."""
    if show is None:
        show = not nested() and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if not show:
        yield lambda _: None
    elif "ipykernel" in sys.modules:  # rich needs widgets to redraw in a notebook
        done = 0.0

        def advance(amount: float) -> None:
            nonlocal done
            before, done = done, done + 20 * amount / total
            if round(done) > round(before):
                print(f"\r{label} {'█' * round(done):░<20} {5 * round(done)}%", end="", flush=True)

        yield advance
        if done:
            print()
    else:
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=sys.stderr.isatty()) as bar:
            task = bar.add_task(label, total=total)
            yield lambda amount: bar.advance(task, amount)
