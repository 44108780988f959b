"""What the commands that use JAX share: the cache, and the other processes of a job."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path

from cstr_jax.cli.output import Messages, Output, deliver, require_writable
from cstr_jax.host.cache import cache_folder, programs_kept_in
from cstr_jax.host.cluster import join_job
from cstr_jax.host.machine import on_first_process, writes_files


def in_session(
    work: Callable[[], Output],
    folder: Path,
    names: Iterable[str],
    arguments: Namespace,
    messages: Messages,
) -> None:
    """Deliver the output of `work`, which starts only if the files `names` can be written."""
    if arguments.distributed:
        join_job()
    on_first_process(lambda: require_writable(folder, names))
    cache = None if arguments.no_cache else cache_folder()
    with programs_kept_in(cache), messages.catching_warnings():
        output = work()
    if writes_files():
        deliver(output, folder, messages)
