"""The command's process: its messages, its exit status and its start-up."""

import atexit
import gc
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from mortjax.runtime.cancellation import interruptible

# What mortjax raises about a request or its surroundings. Anything else is a bug, and keeps its traceback.
_REFUSALS = (ValueError, OSError, MemoryError, ArithmeticError)


def log(message: str) -> None:
    """One plain, timed line on standard error."""
    click.echo(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}", err=True)


@contextmanager
def reported(reword: Callable[[str], str] = str, status: int = 1) -> Iterator[None]:
    """Show warnings and refusals as plain messages, each once, and exit with ``status`` on a refusal."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {reword(str(message))}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            with interruptible():
                yield
        except KeyboardInterrupt:
            click.echo("Cancelled.", err=True)
            raise SystemExit(128 + signal.SIGINT) from None
        except BrokenPipeError:
            raise
        except _REFUSALS as error:
            click.echo(f"Error: {reword(str(error))}", err=True)
            raise SystemExit(status) from error


def start_quickly() -> None:
    """Set this process up for a short life, most of which would go on imports and compilation."""
    # Imports make millions of lasting objects, which the collector would search again and again, and at exit.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    import jax

    from mortjax.results.groups import trees_only

    trees_only.set()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # should its own cache be in use
