"""The setting in which the docstrings' examples run."""

import numpy as np
import pytest
import qutip

import lrtdvp


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    """They need no imports, and may write files."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, qutip=qutip, lrtdvp=lrtdvp)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
