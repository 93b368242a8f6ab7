"""The Hilbert space in blocks and sectors, with the states and operators that live on it."""
