"""Modes of a Liouvillian as QuTiP objects. An oscillating one is not Hermitian."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qutip import Qobj
from qutip.core import data as _data

from ..kernels.arrays import Complex, Real
from .private_qutip import dims_of
from .states import LowRank, State


@dataclass(frozen=True, eq=False)
class SlowModes:
    """The result of `slow_modes`.

    Attributes
    ----------
    eigenvalues : array of complex
        Slowest first, repeated by multiplicity. The decay rate is minus the real part.
    error_estimates : array of float
        Of the absolute error in each eigenvalue.
    modes : list of Qobj
        The eigenoperators, without trace and of unit Frobenius norm.
    stats : dict
        ``way``, ``converged``, ``rank``, ``rounds``, ``top_level_weight`` and ``run time``.
    """

    eigenvalues: Complex
    error_estimates: Real
    modes: list[Qobj]
    stats: dict[str, Any]


class LowRankPair(_data.Data):
    """QuTiP's data-layer type for A + iB, with A and B Hermitian and held as factors."""

    def __init__(self, real: LowRank, imag: LowRank) -> None:
        super().__init__(real.shape)
        self.real, self.imag = real, imag

    def __reduce__(self) -> tuple[type, tuple[LowRank, LowRank]]:
        return LowRankPair, (self.real, self.imag)

    def to_array(self) -> Complex:
        return self.real.to_array() + 1j * self.imag.to_array()

    def trace(self) -> complex:
        return self.real.trace() + 1j * self.imag.trace()

    def copy(self) -> "LowRankPair":
        return LowRankPair(self.real, self.imag)

    def adjoint(self) -> "LowRankPair":
        return LowRankPair(self.real, LowRank(self.imag.factors.scaled(-1)))

    def transpose(self) -> "LowRankPair":
        return LowRankPair(self.real.conj(), self.imag.conj())

    def conj(self) -> "LowRankPair":
        return self.transpose().adjoint()


def _from_dense(matrix: _data.Dense) -> LowRankPair:
    halves = (_data.mul(matrix, factor) for factor in (0.5, -0.5j))
    return LowRankPair(*(_data.to(LowRank, _data.add(half, half.adjoint())) for half in halves))


def _to_dense(matrix: LowRankPair) -> _data.Dense:
    return _data.Dense(matrix.to_array(), copy=False)


def _expect(operator: _data.Data, mode: LowRankPair) -> complex:
    return complex(_data.expect(operator, mode.real) + 1j * _data.expect(operator, mode.imag))


def _ptrace(mode: LowRankPair, dims: Sequence[int], sel: Sequence[int]) -> _data.Dense:
    return _data.add(_data.ptrace(mode.real, dims, sel), _data.ptrace(mode.imag, dims, sel), 1j)


# The way in is made so costly that QuTiP never takes it to dispatch on its own types.
_data.to.add_conversions(
    [(_data.Dense, LowRankPair, _to_dense, 10), (LowRankPair, _data.Dense, _from_dense, 1e6)]
)
_data.expect.add_specialisations(
    [(kind, LowRankPair, _expect) for kind in (_data.CSR, _data.Dia, _data.Dense, LowRank)]
)
_data.ptrace.add_specialisations([(LowRankPair, _data.Dense, _ptrace)])
_data.trace.add_specialisations([(LowRankPair, LowRankPair.trace)])
_data.adjoint.add_specialisations([(LowRankPair, LowRankPair, LowRankPair.adjoint)])


class OscillatingMode(Qobj):
    """A `Qobj` that is held as a `LowRankPair`, and prints without becoming dense."""

    @classmethod
    def of(cls, data: LowRankPair, dims: Any) -> "OscillatingMode":
        return cls(data, dims=dims, copy=False, isherm=False, dtype=LowRankPair)

    @property
    def parts(self) -> tuple[Qobj, Qobj]:
        """The Hermitian A and B of A + iB. `lrtdvp.factors` and `lrtdvp.save` take these."""
        real, imag = (State.of(x.factors, dims_of(self)) for x in (self.data.real, self.data.imag))
        return real, imag

    def dag(self) -> "OscillatingMode":
        return self.of(self.data.adjoint(), dims_of(self))

    def __str__(self) -> str:
        rank = self.data.real.factors.layout.rank
        return f"Quantum object: dims={self.dims}, an oscillating mode of rank {rank}"

    def _repr_latex_(self) -> None:
        """QuTiP's table of entries would build the dense matrix."""
