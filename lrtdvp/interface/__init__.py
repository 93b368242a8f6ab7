"""The public functions: they check their arguments, call a solver, and return QuTiP's objects."""
