"""Compiled kernels.

A factor is one flat array, holding a row-major matrix for each group of rows (see
`basis.Layout`). `span[c]` is the range of rows of group c that the calling thread owns.
"""

from .elementwise import (
    add_scaled_columns,
    clear_forbidden,
    column_norms,
    combine_rows,
    expectation,
    lift,
    phi_functions,
)
from .flow import mixing_matrix, solve_couplings
from .jit import compiled
from .products import (
    couple,
    expand_factor,
    multiply,
    project_factor,
    remove_components,
)
from .rotation import rotate
from .tables import Channels, Grid, Sparse

__all__ = [
    "Channels",
    "Grid",
    "Sparse",
    "add_scaled_columns",
    "clear_forbidden",
    "column_norms",
    "combine_rows",
    "compiled",
    "couple",
    "expand_factor",
    "expectation",
    "lift",
    "mixing_matrix",
    "multiply",
    "phi_functions",
    "project_factor",
    "remove_components",
    "rotate",
    "solve_couplings",
]
