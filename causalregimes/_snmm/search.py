"""Solves equations that hold the blips' own best treatments: those of shared blips, piecewise models and IMOR."""

from functools import partial

import numpy as np

from causalregimes._arrays import Array
from causalregimes._inference.newton import invert, solve
from causalregimes._snmm.equations import Equations
from causalregimes._snmm.problem import Stage

_MAX_ROUNDS = 50


def without_regrets(equations: Equations, stage: Stage, u: Array, y: Array) -> Array:
    """A start: the solution if no treatment in the stage had any regret. `u` holds the weights."""
    return invert(u @ equations.regressors(stage, np.zeros((stage.n_psi, stage.size))).T) @ (u @ y)


def search(equations: Equations, stage: Stage, u: Array, y: Array, start: Array) -> Array:
    """The parameters whose best treatments, put into the equations, give those parameters back.

    Solving the linear equations for the current best treatments is Newton's method. Full steps pass over the
    kinks at which halved ones would stall, so halving is kept for when they cycle. Raises `NoSolution`.
    """
    theta, target = start, u @ y
    for _ in range(_MAX_ROUNDS):
        score, information = _system(equations, stage, u, target, theta)
        step = invert(information) @ score
        theta = theta + step
        if np.abs(step).max() <= 1e-10 * np.abs(theta).max():
            return theta
    scale = np.abs(start).max() or 1.0
    return solve(partial(_system, equations, stage, u, target / scale), start / scale).params * scale


def _system(equations: Equations, stage: Stage, u: Array, target: Array, theta: Array) -> tuple[Array, Array]:
    information = u @ equations.regressors(stage, equations.regret_terms(stage, theta)).T
    return target - information @ theta, information
