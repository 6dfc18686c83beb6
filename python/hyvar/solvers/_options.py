"""What a solve is asked to do, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hyvar._checks import Array, Indices, Mask, one_of, positive, whole
from hyvar._warnings import option

SOLVERS = ("auto", "direct", "dual", "cg", "lbfgs", "local")


@dataclass(frozen=True)
class SolverOptions:
    """The options of `var3d` that concern the solver."""

    alpha: float = 1.0
    solver: str = "auto"
    tolerance: float = 1e-8
    max_iterations: int | None = None
    huber: float | None = None
    deflate: bool = True
    """Whether a slow iteration may stop to build a preconditioner from products with the Hessian."""
    single: bool = False
    """Whether products may be in single precision, where the solver finds that good enough."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", positive(self.alpha, "alpha"))
        one_of(self.solver, "solver", SOLVERS)
        if positive(self.tolerance, "tolerance") >= 1:
            raise ValueError(f"{option('tolerance')} is a relative error, so it must be below 1, not {self.tolerance}")
        if self.max_iterations is not None:
            whole(self.max_iterations, "max_iterations")
        if self.huber is not None:
            positive(self.huber, "huber")


class Gap(NamedTuple):
    """Steps at which some of a solver's observations are missing."""

    steps: Indices
    missing: Indices


@dataclass
class Solution:
    """One row for each step. The increment is V χ for control variables χ, or else B Hᵀ w for weights w."""

    coefficients: Array
    cost: Array
    iterations: Indices
    converged: Mask
    in_control_space: bool = False
    solver: str = ""
    is_robust: bool = False
    """Whether it already minimises the Huber cost, and not the ordinary one."""

    @classmethod
    def exact(cls, coefficients: Array, cost: Array) -> "Solution":
        return cls(coefficients, cost, np.zeros(len(cost), dtype=np.int64), np.ones(len(cost), dtype=bool))

    def put(self, steps: Indices, other: "Solution") -> None:
        self.coefficients[steps], self.cost[steps] = other.coefficients, other.cost
        self.iterations[steps], self.converged[steps] = other.iterations, other.converged
        self.is_robust &= other.is_robust
