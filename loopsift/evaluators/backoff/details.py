"""The figures behind a backoff score, and behind the plant, in the user's units."""

from typing import Any

import numpy as np

from loopsift.evaluators.backoff.reasons import SINGULAR
from loopsift.evaluators.backoff.tuning import Design
from loopsift.evaluators.pairing import relative_gains, submatrices
from loopsift.evaluators.scores import Scores
from loopsift.evaluators.tables import gain_tables, labelled
from loopsift.plants.economics.base import Economics


def explain(design: Design, economics: Economics, score: Scores) -> dict[str, Any]:
    plant, row, structure = design.plant, score.rows[0], score.structures()
    if row["code"] == SINGULAR:
        return {}
    cvs, mvs = [plant.outputs[i] for i in row["cvs"]], [plant.inputs[j] for j in row["mvs"]]
    rga = relative_gains(submatrices(design.gain, structure.cvs, structure.mvs))[0][0]
    detail: dict[str, Any] = {"rga": labelled(rga + 0.0, cvs, mvs), "tuning": []}
    filters = design.tune(structure).filters[0].tolist()
    for cv, mv, i, j, filter_time in zip(cvs, mvs, row["cvs"], row["mvs"], filters, strict=True):
        gain, lag = float(plant.dynamics.gain[i, j]), float(design.model.lag[i, j])
        loop = {"cv": cv, "mv": mv, "gain": gain, "lag": lag, "dead_time": float(design.model.delay[i, j])}
        loop["filter_time"] = filter_time
        if gain and structure.kept()[0].sum() == len(cvs):
            loop |= {"kc": lag / (gain * filter_time), "ti": lag}
        detail["tuning"].append(loop)
    if score.ok[0]:
        solution = economics.solve(score.rows["backoff"])
        point = economics.values(solution.point[0])
        detail |= {
            "setpoints": {cv: point[cv] for cv in cvs},
            "operating_point": point,
            "multipliers": dict(zip(plant.limits, economics.marginal_costs(solution)[0].tolist(), strict=True)),
            "cost": economics.nominal_cost + float(row["objective"]),
        }
    return detail


def survey(design: Design, economics: Economics) -> dict[str, Any]:
    plant = design.plant
    solution = economics.solve(np.zeros((1, len(plant.limits))))
    point = economics.values(solution.point[0])
    active = [
        {
            "variable": side.name,
            "side": "upper" if side.sign > 0 else "lower",
            "limit": side.value,
            "multiplier": price,
        }
        for side, price in zip(economics.sides, solution.multipliers[0].tolist(), strict=False)
        if price > 0
    ]
    return {
        "nominal_cost": economics.nominal_cost,
        "optimum": point,
        "active_limits": active,
        **gain_tables(plant),
        "lags": labelled(design.model.lag, plant.outputs, plant.inputs),
        "dead_times": labelled(design.model.delay, plant.outputs, plant.inputs),
    }
