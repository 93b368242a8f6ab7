"""The problem: checked operators, their blocks and sectors, and states as factors."""

from .basis import (
    Basis,
    Block,
    Blocks,
    Orbits,
    coarse,
    components,
    merged,
    places_by_key,
    reachable,
    spread,
)
from .coefficients import Contents
from .columns import Columns
from .equation import (
    UNDERFLOW,
    Equation,
    NeedsQutip,
    as_matrix,
    norm_bound,
    parallel,
    sites_of,
    sparse,
    total,
)
from .factors import Factors, impurity
from .generator import Generator, Operators
from .problem import Problem
from .reading import DimensionError, as_list, evolving, read_equation, require_dims, require_linear
from .settings import COARSEST, Settings
from .symmetry import Permutation
