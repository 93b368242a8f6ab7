"""The public solvers, and their options."""
