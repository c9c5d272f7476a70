"""The ``funcreg`` command."""

import contextlib
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from importlib import import_module

from funcreg.cli.console import explain, tell
from funcreg.cli.parser import parse
from funcreg.errors import InputError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 2 for bad input, 130 if interrupted, and 1 for any other failure."""
    options = parse(arguments)
    try:
        with warnings.catch_warnings(), _termination_as_interrupt():
            warnings.showwarning = lambda message, *details, **more: tell(f"warning: {message}")
            # Imported only now, so that --help and mistyped options are answered at once.
            return import_module(f"funcreg.cli.{options.command}").run(options)
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except Exception as error:
        if options.traceback:
            raise
        tell(f"error: {explain(error)}")
        return 2 if isinstance(error, InputError) else 1


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A scheduler's SIGTERM then saves the checkpoint and stops the workers, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
