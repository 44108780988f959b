"""Names for what users may pass. Inside the package, values have their own types."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # a fit runs without JAX
    from jax import Array

Numbers: TypeAlias = ArrayLike  # a number, nested lists, or an array of NumPy or JAX
Leaf: TypeAlias = Union[np.ndarray, "Array"]  # one array of a pytree, on the host or in JAX
Seed: TypeAlias = Union[int, "Array"]  # an integer, or a key from `jax.random`
Keywords: TypeAlias = Mapping[str, Any]  # handed on to a public function, which checks them
PyTree: TypeAlias = Any  # only where the user chooses the structure, as for a plant's parameters
