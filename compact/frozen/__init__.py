"""A constant equation in a basis that does not move: steady states, slow modes and spectra."""
