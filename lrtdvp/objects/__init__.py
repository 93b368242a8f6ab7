"""QuTiP's objects on the way in (operators) and on the way out (states and results)."""
