"""A copy of the process that loads matplotlib on a spare core, and later draws the report.

A study is mostly Python on one core, so a thread could not hide that time.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe

from cstr_jax.report.page import Page

Job = Callable[[], dict[str, bytes]]


@contextmanager
def drawing_aside(wanted: bool) -> Iterator[Callable[[Job], dict[str, bytes]]]:
    """Gives a function that does one job. Enter it before JAX starts its threads.

    Whatever the copy cannot do without an error or a warning is done here instead.
    """
    copy = None
    if wanted and sys.platform == "linux":  # elsewhere, system libraries do not survive a fork
        with suppress(OSError):
            ours, its = Pipe()
            copy = os.fork()
    if copy is None:
        yield lambda job: job()
        return
    if copy == 0:
        try:
            ours.close()
            _serve(its)
        finally:
            os._exit(0)
    its.close()

    def do(job: Job) -> dict[str, bytes]:
        with suppress(Exception):  # an object may refuse to be pickled in any way
            ours.send(job)
            return ours.recv()
        return job()

    try:
        yield do
    finally:
        ours.close()
        with suppress(ChildProcessError):
            if not os.waitpid(copy, os.WNOHANG)[0]:
                os.kill(copy, signal.SIGKILL)
                os.waitpid(copy, 0)


def _serve(connection: Connection) -> None:
    with Page("").panel(""):  # the first figure also loads the fonts
        pass
    warnings.simplefilter("error", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    connection.send(connection.recv()())
