"""The logic behind the notebooks and the Snakefile. It is not part of the installed solver."""
