"""Time evolution: the moving basis, the whole matrix, and the choice between the ways."""
