"""What the solvers return: states as QuTiP objects, their algebra, and files."""
