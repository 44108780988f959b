"""Recognise a record by its numbers."""

from collections.abc import Hashable

import jax
import numpy as np


def fingerprint(record: object) -> Hashable:
    """Equal for records of one structure with the same concrete numbers."""
    leaves, structure = jax.tree.flatten(record)
    return structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)
