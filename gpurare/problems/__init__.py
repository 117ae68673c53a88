"""Reduces each model to a problem: a random quantity that methods and measures know how to ask about."""

from gpurare.problems.base import Goal, Problem
from gpurare.problems.reduction import lines_of, problem_of, total_of

__all__ = ["Goal", "Problem", "lines_of", "problem_of", "total_of"]
