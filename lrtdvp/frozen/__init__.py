"""A constant equation in a basis that does not move: steady states, slow modes and spectra."""

from .entries import AFFORDABLE, CHEAP, Entries, NotUniqueError, closed_sectors, effort, sinks
from .growth import FEWEST, Bases, Growth, mixture
from .long_step import longest
from .modes import Davidson, diagonalised
from .response import NOISE, Question, Response, first_guide
from .search import Search
from .trajectories import Trajectories, starts
