"""What a command prints and writes."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cstr_jax.host.files import writable_folder, write_whole
from cstr_jax.host.quoting import shortened

REPORT = ("report.html", "results.json")


class Output(NamedTuple):
    summary: str
    files: dict[str, bytes]


class Messages:
    """Shows errors and warnings as one line each, and keeps the warnings for the report."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.reword: Callable[[str], str] = str
        self.wait, self._shown = False, 0

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = self._add
            yield

    def _add(self, message: Warning | str, *_: object, **__: object) -> None:
        if (text := self.reword(str(message))) not in self.warnings:
            self.warnings.append(text)
        if not self.wait:
            self.show_warnings()

    def show_warnings(self) -> None:
        for text in self.warnings[self._shown :]:
            print(f"cstr-jax: warning: {shortened(text)}", file=sys.stderr)
        self._shown = len(self.warnings)

    def show_error(self, reason: str) -> None:
        self.show_warnings()
        print(f"cstr-jax: error: {shortened(self.reword(reason))}", file=sys.stderr)


def require_writable(folder: Path, names: Iterable[str]) -> None:
    writable_folder(folder)
    for name in names:
        if (folder / name).is_dir():
            raise ValueError(f"cannot write {folder / name}: it is a folder")


def deliver(output: Output, folder: Path, messages: Messages) -> None:
    try:  # first, so that a closed pipe loses nothing
        write_whole({folder / name: content for name, content in output.files.items()})
    finally:
        print(output.summary, flush=True)
        messages.show_warnings()
    print(f"\nWrote {', '.join(output.files)} to {folder}")
