"""Names for the kinds of value that all layers pass around."""

from types import ModuleType
from typing import TypeAlias

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

# A JAX or a NumPy array. Checks that must not compile are made in NumPy.
AnyArray: TypeAlias = Array | np.ndarray
# A number that may be traced, or an array of them.
Numeric: TypeAlias = AnyArray | float
# A typed JAX key, or the two words of a raw one.
Key: TypeAlias = AnyArray
# float32 or float64, however it is spelt.
DType: TypeAlias = DTypeLike
# `jax.numpy` or `numpy`.
Namespace: TypeAlias = ModuleType
# One array for each compartment, with paths as the last axis.
Values: TypeAlias = tuple[Array, ...]
