"""A pytest plugin that points QuTiP's installed test_mesolve.py at this solver."""

import importlib

import pytest
import qutip

import lrtdvp

TIGHT = {"tol": 1e-7}

#: Parts of the names of tests that do not apply, and why.
NOT_APPLICABLE = {
    "another solver": ["krylovsolve"],
}


def tightened(options):
    return TIGHT | (options or {}) if isinstance(options, dict | None) else options


def mesolve(*arguments, options=None, **named):
    return lrtdvp.mesolve(*arguments, options=tightened(options), **named)


class MESolver(lrtdvp.MESolver):
    # The tests repeat for each of QuTiP's integrators. `method` has no effect here, so one will do.
    @staticmethod
    def avail_integrators():
        return {"adams": qutip.MESolver.avail_integrators()["adams"]}

    def __init__(self, *arguments, options=None, **named):
        super().__init__(*arguments, options=tightened(options), **named)


def pytest_configure():
    module = importlib.import_module("qutip.solver.mesolve")
    module.mesolve, module.MESolver = mesolve, MESolver


def pytest_collection_modifyitems(items):
    for item in items:
        for reason, parts in NOT_APPLICABLE.items():
            if any(part in item.name for part in parts):
                item.add_marker(pytest.mark.skip(reason))
