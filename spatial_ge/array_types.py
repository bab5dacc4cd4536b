"""Type aliases for values that may be NumPy arrays, JAX arrays or JAX tracers."""

from typing import Any

# NumPy's and JAX's static types have no common supertype that supports arithmetic and indexing, so these aliases
# document intent and are not checked.
type Array = Any
type PyTree = Any
