"""An equation with a state and options, and the symmetries and blocks that they keep to."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..backend import Real, inf, norm, probe
from .basis import Basis, finest_groups, merged
from .equation import Equation, NeedsQutip, require_dims, sparse
from .factors import Columns, Factors
from .generator import Generator
from .symmetry import ROUNDED, Permutation, cycles, find_lattice, orbits_of, partners

#: The error allowed if no `tol` is given.
COARSEST = 1e-3
#: Negative weight up to this share of the tolerance is an earlier solver's error.
_NEGATIVE = 0.02
#: A declared symmetry is refused if it is broken by more than this part of an operator or of the
#: state. That leaves room for operators that were built by exponentials.
_CLAIMED = 1e-10
#: A claim that does not hold term by term is not used. So many times are searched to refute it.
_CLAIM_TIMES = 1000
#: Up to this dimension a whole run takes hardly longer than the search for symmetries.
_SEARCH_FROM = 64


@dataclass
class Settings:
    """The options that the solvers act on, already checked. docs/reference.md describes them.

    An infinite limit is not set, and nor is a zero `expect_tol`, `rank` or `eps_max`.
    """

    #: All of them as they were given, with QuTiP's defaults for the rest.
    options: dict
    tol: float = inf
    #: Whether a run aims below `tol` as far as its state makes that cheap or needs it.
    default_accuracy: bool = False
    #: The error allowed in any one step, from `atol` and `rtol`.
    step_tolerance: float = inf
    expect_tol: float = 0.0
    rank: int = 0
    max_rank: float = inf
    eps_max: float = 0.0
    eps_min: float = 0.0
    control: str = "leakage"
    checkpoint_interval: float = 0.0
    equations: str = ""
    stepper: str = "auto"
    blocks: bool = True
    device: str = "cpu"
    max_step: float = inf
    nsteps: float = inf

    @property
    def cap(self) -> Any:
        """The highest rank allowed."""
        return self.rank or self.max_rank

    @property
    def low_rank_only(self) -> bool:
        """Whether the options name a part of the paper's method, which is then run at any size."""
        return bool(self.rank or self.eps_max or self.equations or self.stepper != "auto")

    @property
    def aim(self) -> float:
        """The error aimed for where there are no time steps, and a rank does not replace it."""
        return self.tol if self.tol < inf else COARSEST

    @property
    def chosen(self) -> set:
        """Those options by which the user has taken charge of the accuracy."""
        return self.options.keys() & {"tol", "rank", "eps_max"}


class Problem:
    """The structure that an equation has for one state of unit trace.

    It uses the declared symmetries, which must hold at the `times`. With none, it may `seek` the
    translations and reflections.

    Attributes
    ----------
    state : Factors or sparse matrix
        The state as it was given.
    columns : Columns
        The same as sparse columns.
    symmetries : list of Permutation
        The commuting symmetries that hold term by term and up to rounding.
    in_sectors : bool
        Whether the blocks of a factor follow those too, and not only the whole matrix.
    permutations : list of arrays
        The images of the symmetries that have no phases.
    labels : array
        The finest group of each of the `orbits`, or -1 for those that the state cannot reach.
    within_reach : array
        Whether the state can ever reach each basis state.
    entries : float
        About how many independent real numbers the whole density matrix has.
    """

    #: Below this dimension, symmetries that were not declared make no sectors.
    sectors_from = 0

    def __init__(self, equation: Equation, state: Any, settings: Settings, times: Any, seek: bool):
        self.equation = equation
        self.state = state
        equation.device = settings.device
        tol = min(settings.tol, settings.step_tolerance)
        # A purity above 1 shows negative weight at once, where diagonalising could take minutes.
        hopeless = not isinstance(state, Factors) and norm(state.data) > 1 + tol
        if hopeless or (columns := Columns.of(state)).weights.clip(max=0).sum() < -_NEGATIVE * tol:
            raise NeedsQutip("rho0 is not positive semidefinite, so it has no low-rank factor.")
        self.symmetries: list = []
        self._partners: list = []
        if declared := "symmetries" in settings.options:
            self._declare(settings.options["symmetries"], times)
        elif (
            seek
            and settings.blocks
            and equation.size > _SEARCH_FROM
            and not equation.drive.functions
        ):
            find_lattice(equation, abs(columns.z) ** 2 @ columns.weights, self._adopt)
        self.in_sectors = declared or equation.size >= self.sectors_from
        self.orbits = orbits_of(self.symmetries * self.in_sectors, equation.size)
        self.columns = columns
        self.labels = finest_groups(equation, self.orbits, columns.z)
        groups = self.labels[self.orbits.orbit]
        self.within_reach = groups >= 0
        self.permutations = [
            u.image for u in self.symmetries if np.allclose(u.phase, u.phase[0], 0, 1e-14)
        ]
        sizes = np.bincount(groups + 1)[1:]
        self.entries = sizes @ sizes / prod(len(u.powers()) for u in self.symmetries)

    def _state_change(self, unitary: Permutation) -> Real:
        """Return Uρ - ρU relative to ρ, as a few random vectors see it."""
        probes = probe(self.equation.size, 3)
        U = unitary.matrix()
        image = self.state @ probes
        return norm(U @ image - self.state @ (U @ probes)) / norm(image)

    def _adopt(self, unitary: Permutation) -> bool:
        """Use a symmetry if it is exact, and return whether it is."""
        found = self._state_change(unitary) <= 10 * ROUNDED and partners(self.equation, unitary)
        if found and unitary.moves:
            self.symmetries.append(unitary)
            self._partners.append(found)
        return bool(found)

    def _declare(self, unitaries: list, times: Any) -> None:
        """Use those of the user's symmetries that are exact, and refuse those that are broken."""
        equation = self.equation
        if unitaries and equation.drive.functions:
            raise ValueError(
                "options['symmetries'] cannot be checked for an operator-valued function. Write "
                "it as a list of [operator, coefficient] pairs, or leave the symmetries out."
            )
        claims: dict = {}
        for i, given in enumerate(unitaries):
            require_dims(name := f"options['symmetries'][{i}]", given, equation.dims)
            claims[name] = unitary = Permutation.of(sparse(given, name), name)
            for other in claims:
                if not unitary.commutes(claims[other]):
                    raise ValueError(f"{other} and {name} do not commute.")
            if self._adopt(unitary):
                continue
            if self._state_change(unitary) > _CLAIMED:
                raise ValueError(f"The initial state rho0 breaks {name}.")
            # It is tried at the first time, and wherever a coefficient is largest.
            grid = np.union1d(times, np.linspace(times[0], times[-1], _CLAIM_TIMES))
            for t in np.unique(grid[abs(equation.sample(grid)).argmax(0)]):
                now = equation.at(t)
                if not partners(Equation([now.H]), unitary, _CLAIMED):
                    raise ValueError(f"H does not commute with {name} at t = {t:g}.")
                if not partners(now, unitary, _CLAIMED):
                    raise ValueError(f"c_ops break {name} at t = {t:g}.")

    def basis(self, blocks: bool) -> Basis:
        """Return the sectors, and with `blocks` also the groups."""
        return Basis(self.orbits, merged(self.labels * blocks))

    def generator(self, basis: Basis) -> Generator:
        """Return the equation in that basis.

        On a symmetric state in sectors, jump operators that turn into each other all act alike. So
        one of each set stands for them, times the root of their number.
        """
        operators = self.equation.operators
        firsts, _, counts = cycles(len(operators), self._partners * self.in_sectors)
        _, *jumps = (count**0.5 * operators[first] for first, count in zip(firsts, counts))
        return Generator(self.equation, basis, jumps)
