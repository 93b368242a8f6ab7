"""⟨A B(τ) C⟩ = Tr[B exp(Lτ)(CρA)] in a steady state ρ: the quantum regression theorem.

exp(Lτ)(CρA) is the off-diagonal block of a positive matrix whose diagonal blocks evolve from CρC†
and A†ρA. So it stays within the states that those two visit. A frozen basis of these states is
enlarged until the answer settles.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.integrate import DOP853

from ..kernels import memory
from ..kernels.arrays import Complex, Real, dagger
from ..space import preparation
from ..space.doubt import norm_bound
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.lindbladian import Lindbladian
from ..space.liouvillian import Liouvillian
from ..space.settings import Settings
from .basis_growth import Growth, extended
from .gmres import basis_length
from .linear import ROUGHNESS
from .projected import Subspace
from .spectral_lines import MANY_LINES, ROUNDING, Answer, Delays, Question, Response, answer
from .whole_equation import AFFORDABLE, WholeEquation

# Shares of tol.
_WHOLE_SHARE = 0.03  # For the sum of exponentials, where there is no other error.
_MODEL_SHARE = 0.1  # The same in a frozen basis. A faint line can err by ten times this.
_CHANGE_SHARE = 0.5  # For the last round's change. Later ones would add up to about as much.
_EARLIER = 4  # How many times larger the change before that may be.
_LEAK_PER_ERROR = 10  # Weight that leaks spoils only a part of the correlation.

_GROWTH = 1.4  # Of the rank, from one round to the next: enough to move an unsettled answer.
_LEAST_NEW = 8  # Corrections in each round, and as many states that jumps lead to.
_NEW_SHARE = 0.6  # The same, as a share of the states kept. With fewer, wrong answers linger.
_NEARLY_ALL = 0.7  # A basis with this share of the space is completed.
_DOUBTS = 4  # Rounds, after which an answer that may be zero, or has nothing to add, is given up.
_TIME_STEP = 30  # The ratio of successive times over which the visited states are averaged.
_PROBED = 4  # So many images under ABC join the basis,
_PROBE_WEIGHT = 0.02  # and weigh this much, against 1 for the steady state.
_CANDIDATES = 5  # For each state kept. The same one may come from each of several sources.
_INTEGRATED = 1e-3  # The relative tolerance of each time step, as a share of that.
_PRODUCTS = 4  # With L, that the integrator takes for each radian of the fastest mode.
_PRODUCT_COST = 3e5, 20  # Of one, in multiply-adds: for Python, and for each entry of L.
_LEAST_RTOL = 1e-13  # What the integrator accepts.
_PATIENCE = 10 * AFFORDABLE  # The direct way is not begun if it would cost more.
_COMPLEX_LU = 3  # Its cost, in real ones.
_HEAD_START = 0.15  # Of the direct way, for the sum of exponentials, whose cost is undercounted.
_ROUNDING = 1e-15  # Of a weight.
_FELT = 0.01  # B sees about this share of the worst that rounding could do.
_FAINT = 1e-13  # A fluctuation below this share of the squared mean is rounding.

Apply = Callable[[Complex], Complex]  # A Liouvillian.


class Chain(NamedTuple):
    """The operators of ⟨A B(τ) C⟩: sparse, or dense inside a basis."""

    A: Any
    B: Any
    C: Any

    def adjoint(self) -> "Chain":
        return Chain(*(dagger(operator) for operator in self[::-1]))


def _forbidden(equation: Lindbladian, chain: Chain) -> bool:
    """Whether a conserved parity or number keeps CρA from every block that B measures."""
    group = preparation.prepare(equation, None, Settings(), [], np.zeros(1))[0].basis.group
    members = sp.csr_matrix((np.ones(len(group)), (group, np.arange(len(group)))))
    A, B, C, *jumps = (
        (members @ abs(operator) @ members.T).toarray() > 0
        for operator in (*chain, *(jump[0].matrix for jump in equation.jumps))
    )
    blocks, before = C @ A, np.zeros_like(A)
    while not np.array_equal(blocks, before):
        blocks, before = np.any([blocks, *(jump @ blocks @ jump.T for jump in jumps)], 0), blocks
    return not (blocks & B.T).any()


def packed(L: Liouvillian, X: Complex) -> Complex:
    """Any matrix, as its Hermitian part plus i times another Hermitian one."""
    return L.pack((X + dagger(X)) / 2) + 1j * L.pack((X - dagger(X)) / 2j)


def whole(
    equation: Lindbladian, rho: Complex, chain: Chain, question: Question, tol: float
) -> Answer:
    """With every entry that CρA leads to: as a sum of lines, or directly if there are too many."""
    if not (X := chain.C @ rho @ chain.A).any():
        return Answer.nothing(question)
    linear = WholeEquation(equation, *np.nonzero(X))
    L, points = linear.liouvillian, question.points
    response = Response(linear, L.pack(rho), packed(L, X), L.functional(chain.B))
    if isinstance(question, Delays):
        product = _PRODUCT_COST[0] + _PRODUCT_COST[1] * linear.L.nnz
        direct = (_PRODUCTS * norm_bound(linear.L) * points[-1] + len(points)) * product
    else:
        direct = len(points) * (_COMPLEX_LU * linear.lu_cost + _PRODUCT_COST[1] * _PRODUCT_COST[0])
    found = answer(response, question, _WHOLE_SHARE * tol, _HEAD_START * direct)
    stuck = found.obstacle == MANY_LINES or _drowned(found, question, tol)
    if not stuck or direct > max(_PATIENCE, linear.spent / _HEAD_START):
        return found
    if isinstance(question, Delays):
        return _integrated(linear.L.astype(complex).dot, response, points, found, tol)
    linear.direct, source = True, response.traceless(response.source)
    solutions = (linear.solve(1j * frequency, source, 0.0)[0] for frequency in points)
    values = 2 * np.real([response.readout @ response.traceless(x) for x in solutions])
    return found._replace(fluctuation=values, error=0.0, obstacle="")


def _drowned(found: Answer, question: Question, tol: float) -> bool:
    """Whether a sum of lines has lost a correlation in the entries that B does not see."""
    return isinstance(question, Delays) and found.obstacle == ROUNDING and not found.meets(tol)


def _integrated(L: Apply, response: Response, delays: Real, found: Answer, tol: float) -> Answer:
    """The correlation by time steps, in place of the sum of lines that was `found`."""
    # Entries that B sees may be far smaller than the others.
    seen = (np.abs(found.fluctuation).max() or found.size) + found.noise
    rtol = max(_INTEGRATED * _WHOLE_SHARE * tol, _LEAST_RTOL)
    atol = rtol * seen / np.abs(response.readout).sum()
    steps = evolved(L, response.traceless(response.source), delays, rtol, atol)
    values = np.array([response.readout @ y for y in steps])
    return found._replace(fluctuation=values, error=0.0, obstacle="")


def evolved(L: Apply, y: Complex, times: Real, rtol: float, atol: float) -> Iterator[Complex]:
    """exp(Lt) y at each of the times, which rise from 0."""
    stepper = DOP853(lambda t, x: L(x), 0.0, y, times[-1], rtol=rtol, atol=atol)
    yield from (y for _ in times[times == 0])
    while stepper.t < times[-1]:
        if failure := stepper.step():
            raise RuntimeError(f"The correlation cannot be integrated: {failure}")
        if len(passed := times[(stepper.t_old < times) & (times <= stepper.t)]):
            yield from map(stepper.dense_output(), passed)


class _Round:
    """The steady state, and what follows from it, inside one frozen basis."""

    def __init__(self, generator: Generator, basis: Factors, steady: Factors, chain: Chain) -> None:
        self.space, z = Subspace(generator, basis), basis.columns()
        self.chain = Chain(*(dagger(z) @ (operator @ z) for operator in chain))
        m = dagger(z) @ steady.columns() * np.sqrt(steady.weights.clip(0))
        # Spread evenly, leaked weight would fill idle states, whose images then crowd the basis.
        self.space.refill = (m @ dagger(m)).ravel() / np.linalg.norm(m) ** 2
        B = self.space.stationary(self.space.refill, 0.0)[0]
        # That stops at the rounding of the largest weight, and a dim source lies below it.
        left = self.space.derivative(B)
        B += self.space.resolve(0, left, ROUGHNESS * float(np.linalg.norm(left)))[0]
        self.rho = B.reshape(z.shape[1], -1)
        #: What the rounding errors of ρ might add to the correlation.
        self.rounding = _ROUNDING * float(np.abs(reduce(np.matmul, self.chain)).max())

    def answer(self, question: Question, tol: float) -> Answer:
        space, (A, B, C) = self.space, self.chain
        steady, source = space.pack(self.rho.ravel()), space.vector(C @ self.rho @ A)
        response = Response(space, steady, source, space.vector(B))
        found = answer(response, question, _MODEL_SHARE * tol)
        products = _PRODUCTS * 2 * np.linalg.norm(space.k[0, 0], 2) * question.points[-1]
        if _drowned(found, question, tol) and products * space.cost < AFFORDABLE:
            return _integrated(space.apply, response, question.points, found, tol)
        return found

    def visited(self, lifetime: float, accuracy: float) -> tuple[Factors, float]:
        """Time averages of CρC† and A†ρA, and the weight that they lose within the lifetime."""
        space, rho, start = self.space, self.rho, np.zeros(self.rho.size, complex)
        for kick in (self.chain.C, dagger(self.chain.A)):
            mean = np.vdot(rho, kick)
            centred = kick - mean * np.eye(len(kick))
            if (weight := np.vdot(centred, centred @ rho).real) > _FAINT * abs(mean) ** 2:
                start += (centred @ rho @ dagger(centred)).ravel() / weight
        shift, averages = 1 / lifetime if lifetime else space.rate, list[Complex]()
        while not averages or shift < space.rate:
            averages.append(space.resolve(shift, complex(shift) * start, shift * accuracy)[0])
            shift *= _TIME_STEP
        leak = abs(space.trace(space.leaking(averages[0]))) * lifetime
        return space.spectrum(np.sum(averages, axis=0))[0], leak


def _shares(sizes: Real) -> Real:
    return sizes / (sizes.sum() or 1)


def _mixture(columns: Complex, most: int) -> Factors:
    """The state that has these columns as its factor, with the heaviest of them only."""
    norms = np.linalg.norm(columns, axis=0)
    return Factors.plain(columns / np.where(norms, norms, 1), _shares(norms**2)).heaviest(most)


def _guide(rho: Factors, others: list[Factors], chain: Chain, count: int) -> Factors:
    """The `count` states that matter most, weighted by how much.

    An eigenstate of ρ matters by its weight, and by its shares of the kicked state and of ⟨ABC⟩.
    A few images under ABC, C† and C†² lead the basis to a dim source's photons, however rare.
    """
    rho = rho.select(rho.weights > _ROUNDING)
    m, importance, parts = rho.columns() * np.sqrt(rho.weights), rho.weights.copy(), list(others)
    for A, B, C in (chain, chain.adjoint()):
        kicked = C @ m
        mean, probed = np.vdot(m, kicked), A @ (B @ kicked)
        importance += _shares(np.abs(np.vecdot(m.T, probed.T)))
        parts.append(_mixture(probed, _PROBED).scaled(_PROBE_WEIGHT))
        once = dagger(C) @ m[:, [rho.weights.argmax()]]
        parts += [_mixture(x, 1).scaled(_PROBE_WEIGHT) for x in (once, dagger(C) @ once)]
        kicked -= mean * m
        if (sizes := np.linalg.norm(kicked, axis=0) ** 2).sum() > _FAINT * abs(mean) ** 2:
            importance += _shares(sizes)
            parts.append(_mixture(kicked, count))
    guide = reduce(Factors.joined, parts, Factors(rho.layout, rho.z, importance))
    guide = guide.heaviest(_CANDIDATES * count).diagonal().heaviest(count)
    return guide.select(guide.weights > _ROUNDING).normalised()


def _workspace(generator: Generator, rank: int) -> float:
    """Bytes for a round: a dozen factors, the projected jump operators, and GMRES."""
    squares = 4 * len(generator.equation.jumps) + 20 + basis_length(rank**2)
    return 16.0 * (12 * generator.basis.size * rank + squares * rank**2)


def _counts(first: int, cap: int) -> Iterator[tuple[int, int]]:
    """For each round, how many states are kept, and how many of each kind are added."""
    count, total = first, 0
    while total * _GROWTH**0.5 <= cap:  # A basis much like the last one would confirm nothing.
        new = max(_LEAST_NEW, int(_NEW_SHARE * count))
        total = min(count + 2 * new, cap)
        new = total * new // (count + 2 * new)
        yield total - 2 * new, new
        count = int(np.ceil(_GROWTH * count))


class Frozen:
    """Enlarges a frozen basis, from a low-rank steady state on, to a rank of at most `cap`."""

    def __init__(
        self, equation: Lindbladian, dims: list[int], steady: Factors, tol: float, cap: int | None
    ) -> None:
        one_block = Settings(blocks=False)  # The operators may break any symmetry.
        self.generator = preparation.prepare(equation, None, one_block, [], np.zeros(1))[0]
        self.tol, size = tol, equation.size
        self.growth, cap = Growth(self.generator, dims), min(cap or size, size)
        self.steady = Factors.plain(steady.columns(), steady.weights)
        first = _LEAST_NEW + int((np.cumsum(np.sort(steady.weights)) > tol).sum())
        #: At least three rounds, where the cap allows it.
        self.counts = list(_counts(max(1, min(first, cap // 5)), cap))
        self._complete_from = _NEARLY_ALL * size if cap == size else np.inf

    def _dark(self, chain: Chain) -> bool:
        """Whether ρ is exactly stationary, as a vacuum is, and the kicks leave nothing of it."""
        z = self.steady.columns()[:, self.steady.weights > 0]
        empty = not ((chain.C @ z).any() and (dagger(chain.A) @ z).any())
        return empty and not Subspace(self.generator, self.steady).residual()

    def _completed(self, chain: Chain, question: Question) -> Answer:
        size, equation = self.generator.basis.size, self.generator.equation
        basis = Factors.plain(np.eye(size, dtype=complex), np.ones(size))
        now = _Round(self.generator, basis, self.steady, chain)
        found = whole(equation, now.rho, chain, question, self.tol)
        return found.at_least(_FELT * now.rounding * found.unit, ROUNDING)

    def _rounds(self, chain: Chain, question: Question) -> Iterator[tuple[Answer, int, bool]]:
        """Each round's answer and rank, and whether more rounds seem pointless."""
        rho, others, tol, rng = self.steady, list[Factors](), self.tol, np.random.default_rng(0)
        values, change = np.full(len(question.points), np.inf), np.inf
        for count, new in self.counts:
            rank = count + 2 * new
            memory.require(_workspace(self.generator, rank), f"A basis of {rank}", "Set max_rank.")
            if rank >= self._complete_from:
                yield self._completed(chain, question), self.generator.basis.size, False
                return
            guide = _guide(rho, others, chain, count)
            # The guide only comes near ρ, and what it lacks of ρ would outshine a dim source.
            exact = rho.select(rho.weights > tol).heaviest(new // 2)
            more = self.growth.directions(guide, new, new - exact.layout.rank, rng)
            basis = extended(extended(exact, guide.blocks), more)
            now = _Round(self.generator, basis, self.steady, chain)
            found = now.answer(question, tol)
            visited, leak = now.visited(found.lifetime, tol * guide.weights.min())
            earlier, change, values = change, found.changes(question, values).max(), found.values
            unsettled = max(change, earlier / _EARLIER) / _CHANGE_SHARE
            error = max(unsettled, found.size * leak / _LEAK_PER_ERROR)
            idle = guide.layout.rank * _GROWTH**_DOUBTS < count
            unseen = found.size < max(now.rounding * found.unit, min(change, tol**2 * found.scale))
            yield found.at_least(error, "the rank is capped"), basis.layout.rank, idle or unseen
            rho, others = now.space.spectrum(now.rho.ravel())[0], [self.steady, visited]

    def answer(self, chain: Chain, question: Question, report: Callable[[int], None]) -> Answer:
        """From the first basis that confirms the two before it, or else from the last."""
        found, done = Answer.nothing(question), 0
        if self._dark(chain) or _forbidden(self.generator.equation, chain):
            return found
        try:
            for done, (found, rank, pointless) in enumerate(self._rounds(chain, question), 1):
                report(rank)
                if found.meets(self.tol):
                    break
                if pointless and done > _DOUBTS:
                    return found._replace(obstacle=ROUNDING)
        except memory.MemoryLimitError:
            if not done:
                raise
            return found._replace(obstacle="there is no memory for more states")
        return found
