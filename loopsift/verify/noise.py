"""A covariance structure under white noise: the linear plant with its state feedback, sampled exactly."""

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.special import ndtr

from loopsift.errors import InputError
from loopsift.evaluators.covariance.evaluator import Covariance
from loopsift.verify.choice import Choice
from loopsift.verify.scenario import Scenario
from loopsift.verify.simulation import Conditions, Simulation, Trace

_SAMPLES = 100_000
_TIME_CONSTANTS = 10_000  # of the slowest mode, for shares that are good to a tenth or so


def simulate_noise(choice: Choice, scenario: Scenario, conditions: Conditions) -> Simulation:
    evaluator, row = choice.evaluator, choice.score.rows[0]
    assert isinstance(evaluator, Covariance)
    conditions.refuse_allocation(scenario)
    if scenario.steps or scenario.record:
        raise InputError("a covariance structure is simulated under white noise only. Remove the steps and the record.")
    system, economics, plant, mvs = evaluator.system, evaluator.economics, evaluator.plant, row["mvs"].astype(int)
    closed, outputs = system.closed_loop(mvs, system.from_users_units(mvs, row["gain"]))
    duration = scenario.duration or _TIME_CONSTANTS * system.time_scale / -np.linalg.eigvals(closed).real.max()
    carry = expm(closed * duration / system.time_scale / _SAMPLES)
    steady = solve_continuous_lyapunov(closed, -system.e @ system.e.T)
    added = steady - carry @ steady @ carry.T
    generator = np.random.default_rng(scenario.seed)
    states = generator.multivariate_normal(
        np.zeros(len(closed)), added, _SAMPLES + 1, method="eigh", check_valid="ignore"
    )
    states[0] = 0.0
    for k in range(_SAMPLES):
        states[k + 1] += carry @ states[k]

    point = economics.values(economics.solve(row["backoff"][None] * conditions.backoff).point[0])
    values = {name: point[name] + curve for name, curve in zip(plant.limits, outputs @ states.T, strict=True)}
    spread = dict(zip(plant.limits, (row["backoff"] / evaluator.settings.sigmas).tolist(), strict=True))
    confidence = [
        {
            "variable": name,
            "side": "upper" if sign > 0 else "lower",
            "predicted_deviation": spread[name],
            "simulated_deviation": float(values[name].std()),
            "predicted_share_inside": float(ndtr(sign * (end - point[name]) / spread[name])),
            "simulated_share_inside": float((sign * (end - values[name]) >= 0).mean()),
        }
        for _, name, sign, end in economics.sides
        if spread[name]
    ]
    trace = Trace("white noise", np.linspace(0, duration, _SAMPLES + 1), values, {}, {})
    return Simulation(choice.record, "linear", [trace], plant.limits, choice.record.backoff, {"confidence": confidence})
