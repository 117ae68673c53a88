"""Reduces each model to a problem: a random quantity that methods and measures know how to ask about."""

from gpurare.problems.base import Estimand, Problem
from gpurare.problems.largest import LargestTerm
from gpurare.problems.reduction import largest_of, lines_of, problem_of, total_of

__all__ = ["Estimand", "LargestTerm", "Problem", "largest_of", "lines_of", "problem_of", "total_of"]
