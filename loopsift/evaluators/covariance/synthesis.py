"""The feedback gain of least loss, by a sequence of semidefinite programs.

A back-off m needs variance <= m²/sigmas². That is not convex, so m² is replaced by its tangent at the
last back-offs, which lies below it: every iterate is feasible, and the loss never rises. The back-offs
that feedback can reach form a convex set, so where this comes to rest is the global optimum.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from loopsift.arrays import Floats, Ints
from loopsift.evaluators.covariance.system import NoisySystem
from loopsift.plants.economics.quadratic import QuadraticEconomics

_MOST_STEPS = 200
_CONVERGED = 1e-6
_MARGIN = 1.0003  # so that the solver's own error does not push the true back-offs past an edge
_SMALLEST = 1e-4  # of a back-off's usual size
# Keeps the gain finite where an input has no limit, and the covariance regular where no noise reaches.
_EFFORT, _STIRRING = 1e-7, 1e-7


class NoVerdict(Exception):
    pass


def best_gain(system: NoisySystem, economics: QuadraticEconomics, mvs: Ints, sigmas: float) -> Floats | None:
    """In scaled units. None if no gain leaves a feasible operating point."""
    n, given, sides = len(system.a), economics.given, economics.sides
    outputs = np.hstack([system.zx, system.zu[:, mvs]])
    usual = np.linalg.norm(outputs, axis=1)
    outputs, usual = outputs / np.where(usual > 0, usual, 1)[:, None], sigmas * usual
    tightening = np.zeros((len(given.room), len(usual)))
    tightening[np.arange(len(sides)), [side.limit for side in sides]] = _MARGIN * usual[[side.limit for side in sides]]
    nominal = np.array(list(economics.values(np.zeros(len(given.gradient))).values())[: len(given.gradient)])
    origin = nominal - given.offsets[: len(nominal)]
    room, matrix = given.room - given.matrix @ origin, given.matrix * system.input_scale
    rows = np.maximum(np.maximum(abs(matrix).max(1), tightening.max(1)), np.maximum(1e-2 * room, 1e-300))
    gradient = (given.gradient + given.hessian @ origin) * system.input_scale
    curvatures, axes = np.linalg.eigh(given.hessian * np.outer(system.input_scale, system.input_scale))
    cost_size = max(abs(gradient).max(), curvatures.max()) or 1.0

    joint = cp.Variable((n + len(mvs),) * 2, PSD=True)  # the covariance of [x, u]
    drift = np.hstack([system.a, system.b[:, mvs]]) @ joint[:, :n]
    backoffs, moves, excess = cp.Variable(len(usual)), cp.Variable(len(gradient)), cp.Variable()
    slope, offset = cp.Parameter(len(usual)), cp.Parameter(len(usual))
    variances = cp.sum(cp.multiply(outputs @ joint, outputs), axis=1)
    common = [
        drift + drift.T + system.e @ system.e.T + _STIRRING * np.eye(n) << 0,
        cp.multiply(slope, variances) + offset <= 2 * backoffs,
    ]
    used = (matrix / rows[:, None]) @ moves + (tightening / rows[:, None]) @ backoffs - room / rows
    loss = (gradient @ moves + cp.sum_squares((axes * np.sqrt(np.maximum(curvatures, 0))).T @ moves) / 2) / cost_size
    effort = _EFFORT * cp.trace(joint)

    def descend(problem: Any, last: Floats, enough: float) -> tuple[float, Floats, Floats]:
        before, value, gain = np.inf, np.inf, None
        for _ in range(_MOST_STEPS):
            slope.value, offset.value = 1 / last, last
            if not _solved(problem):
                break
            gain = np.linalg.solve(joint.value[:n, :n], joint.value[:n, n:]).T
            last = np.maximum(np.sqrt(np.maximum(variances.value, 0)), _SMALLEST)
            before, value = value, problem.value
            if value < enough or before - value < _CONVERGED * abs(value) + 1e-10:
                return value, last, gain
        if gain is None or before - value > 100 * _CONVERGED * abs(value):
            raise NoVerdict
        return value, last, gain

    feasibility = cp.Problem(cp.Minimize(excess + effort), [*common, used <= excess, excess >= -1])
    _, last, _ = descend(feasibility, np.ones(len(usual)), -1e-3)
    if excess.value > 0:
        return None
    return descend(cp.Problem(cp.Minimize(loss + effort), [*common, used <= 0]), last, -np.inf)[2]


def _solved(problem: Any) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
