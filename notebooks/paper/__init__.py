"""What the notebooks and the Snakefile share. It is not part of the installed solver."""
