"""Numerical tools for estimator authors: compiled kernels, solvers, draws, parallel work and memory checks."""

from caremarket.numerics.absorb import Absorber
from caremarket.numerics.anderson import Anderson, fixed_point
from caremarket.numerics.clustered_covariance import Clusters
from caremarket.numerics.kernels import compiled, exp_negative, over_rows
from caremarket.numerics.matrices import DRAWS, check_rank, invert_information, normal_draws, normal_nodes
from caremarket.numerics.memo import Memo
from caremarket.numerics.memory import memory_limit, require_memory
from caremarket.numerics.parallel import parallel_map
from caremarket.numerics.solvers import Maximum, Solution, maximise_newton, solve_newton
from caremarket.numerics.students_t import as_students_t, with_t_intervals
from caremarket.progress import progress

__all__ = [
    "DRAWS",
    "Absorber",
    "Anderson",
    "Clusters",
    "Maximum",
    "Memo",
    "Solution",
    "as_students_t",
    "check_rank",
    "compiled",
    "exp_negative",
    "fixed_point",
    "invert_information",
    "maximise_newton",
    "memory_limit",
    "normal_draws",
    "normal_nodes",
    "over_rows",
    "parallel_map",
    "progress",
    "require_memory",
    "solve_newton",
    "with_t_intervals",
]
