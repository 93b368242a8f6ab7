"""The numerical core. It sees checked arrays, never QuTiP objects, and is not public."""
