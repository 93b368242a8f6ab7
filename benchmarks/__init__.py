"""Speed and memory, against other solvers at equal accuracy. Run `python -m benchmarks`."""
