"""The problem: checked operators, their blocks and sectors, and states as factors."""

from .basis import (
    Basis,
    Block,
    Orbits,
    coarse,
    components,
    merged,
    places_by_key,
    reachable,
    spread,
)
from .coefficients import Contents
from .equation import (
    UNDERFLOW,
    DimensionError,
    Equation,
    NeedsQutip,
    as_list,
    as_matrix,
    evolving,
    norm_bound,
    parallel,
    read_equation,
    require_dims,
    require_linear,
    sites_of,
    sparse,
    total,
)
from .factors import Columns, Factors, impurity
from .generator import Generator, Operators
from .problem import COARSEST, Problem, Settings
from .symmetry import Permutation
