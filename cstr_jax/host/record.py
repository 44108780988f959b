"""The base of every immutable pytree in the package."""

import dataclasses
from typing import Any, Self

import equinox as eqx


class Record(eqx.Module):
    """An immutable pytree whose numbers are leaves and whose sizes and code are static."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some constructor arguments changed, checked as a new one would be."""
        return dataclasses.replace(self, **changes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():  # an older pickle has bare functions
            object.__setattr__(self, name, value)
