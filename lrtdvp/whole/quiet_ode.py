"""SciPy's VODE and LSODA, without their warnings and with a Ctrl-C that stays one."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.integrate import ode

from ..kernels.arrays import Real

_SUCCESS = 2  # The status with which both integrators say so. A failure is negative.


def _as_success(runner: Callable[..., Any], statuses: list[int], *arguments: Any) -> Any:
    y, t, statuses[0] = runner(*arguments)
    return y, t, _SUCCESS


class QuietOde(ode):
    """A failure shows in `successful` alone.

    SciPy warns of each, and running out of steps is routine here. A filter for that warning would
    belong to the whole process, and other threads could make it last. So the status is kept from
    SciPy's wrapper, through the private ``runner`` of its integrator.
    """

    def __init__(self, derivative: Callable[[float, Real], Real], name: str, **limits: Any) -> None:
        super().__init__(derivative)
        self.set_integrator(name, **limits)
        self._statuses = [_SUCCESS]
        self._integrator.runner = partial(_as_success, self._integrator.runner, self._statuses)

    def successful(self) -> bool:
        return self._statuses[0] >= 0

    def integrate(self, t: float) -> Real:
        """Integrate to `t`. SciPy would turn a Ctrl-C in its compiled loop into a ValueError."""
        try:
            return super().integrate(t)
        except (ValueError, SystemError) as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            raise cause from None
