"""The base of every immutable pytree in the package."""

import dataclasses
from typing import Any, Self

import equinox as eqx


class Record(eqx.Module):
    """An immutable pytree whose numbers are leaves and whose sizes and functions are static."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some constructor arguments changed, checked as a new one would be."""
        return dataclasses.replace(self, **changes)
