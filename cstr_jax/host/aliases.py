"""Names for what users may pass. Inside the package, values have their own types."""

from typing import Any, TypeAlias

from jax import Array
from numpy.typing import ArrayLike

Numbers: TypeAlias = ArrayLike  # a number, nested lists, or an array of NumPy or JAX
Seed: TypeAlias = int | Array  # an integer, or a key from `jax.random`
PyTree: TypeAlias = Any  # only where the user chooses the structure, as for a plant's parameters
