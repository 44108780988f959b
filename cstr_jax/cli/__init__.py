"""The `cstr-jax` command."""

import gc
import io
import os
import sys
import threading
from _thread import interrupt_main
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from cstr_jax.cli.flags import command_parser
from cstr_jax.cli.output import Messages

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 2 for a mistake in the input, 130 for Ctrl-C."""
    return _status(command_parser().parse_args(argv, Namespace(owns_process=False)))


def _status(arguments: Namespace) -> int:
    messages = Messages()
    try:
        # Only now, so that each command loads no more than it uses.
        command = import_module(f"cstr_jax.cli.{arguments.command}_command")
        if arguments.owns_process:
            # Importing and tracing make millions of small objects. At Python's usual pace, looking
            # through them for garbage takes a sixth of a study's time.
            gc.freeze()
            gc.set_threshold(100_000)
            gc.enable()
        command.carry_out(arguments, messages)
    except (ValueError, OSError, MemoryError) as error:
        messages.show_error(str(error) or "there is not enough memory")
        return 2
    except KeyboardInterrupt:
        print("\ncstr-jax: interrupted; earlier results are untouched", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _keep_interrupts(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that arrives in a finaliser, or in JAX's hook for the collector."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.001, interrupt_main).start()  # now, it would be dropped again
    else:
        sys.__unraisablehook__(lost)


def run() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy console lacks Φ
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only profilers read them
    sys.unraisablehook = _keep_interrupts
    gc.disable()
    status = _status(command_parser().parse_args(None, Namespace(owns_process=True)))
    gc.freeze()
    if status == _INTERRUPTED:
        os._exit(status)  # a normal exit would wait for whatever XLA is compiling
    sys.exit(status)
