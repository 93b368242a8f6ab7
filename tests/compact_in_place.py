"""Lets the tests of the public interface run on the package `compact`."""

from unittest.mock import patch

import compact
import lrtdvp


def compact_in_place():
    """Returns a context in which each name that `compact` has replaces that of `lrtdvp`."""
    return patch.multiple(lrtdvp, **{name: getattr(compact, name) for name in compact.__all__})
