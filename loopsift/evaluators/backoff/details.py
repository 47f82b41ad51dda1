"""The figures behind a backoff score, and behind the plant, in the user's units."""

from typing import Any

from loopsift.evaluators.backoff.reasons import SINGULAR
from loopsift.evaluators.backoff.tuning import Design
from loopsift.evaluators.pairing import relative_gains, submatrices
from loopsift.evaluators.pricing import nominal_point, operating_point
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
        priced = operating_point(economics, plant, row["backoff"])
        detail |= {"setpoints": {cv: priced["operating_point"][cv] for cv in cvs}, **priced}
    if design.settings.uncertainty:
        detail["worst_case"] = "exact over δ" if len(cvs) == 1 else "a search over δ, not a guaranteed bound"
    return detail


def survey(design: Design, economics: Economics) -> dict[str, Any]:
    plant = design.plant
    return {
        **nominal_point(economics, plant),
        **gain_tables(plant),
        "lags": labelled(design.model.lag, plant.outputs, plant.inputs),
        "dead_times": labelled(design.model.delay, plant.outputs, plant.inputs),
    }
