"""One module for each data set. Its `run` takes a job's parameters and returns rows of numbers."""

from typing import Any

Row = dict[str, Any]
