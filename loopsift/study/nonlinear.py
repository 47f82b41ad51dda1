"""A study's Pyomo model: built, translated, optimised and linearised."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from loopsift.errors import InputError
from loopsift.plants.dynamics import Dynamics
from loopsift.plants.economics.nonlinear import nominal_optimum
from loopsift.plants.plant import Limits, Plant
from loopsift.plants.pyomo_reader import read_pyomo
from loopsift.plants.symbolic import linearise
from loopsift.study.code import from_users_code
from loopsift.study.sections import PlantSection


def plant_with_model(section: PlantSection, limits: Limits, given: Dynamics | None, folder: Path) -> Plant:
    inputs, outputs, disturbances = section.inputs, section.outputs, list(section.disturbances)
    model = read_pyomo(
        from_users_code(section.model, folder, "plant.model"),
        inputs,
        outputs,
        disturbances,
        list(limits),
        section.states,
    )
    optimum = nominal_optimum(model, limits)
    others = [name for name in limits if name not in outputs + inputs]
    if given and others and (given.system or not section.states):
        raise InputError(
            f"limits.{others[0]} has no dynamics. Add it to plant.outputs, with its row of the plant's matrices, "
            "and to structure.exclude."
        )
    # Even with G given this is worth doing: it checks that the inputs determine the model.
    system = linearise(model, optimum, len(inputs), outputs + others)
    dynamics, linearised = given, given is None or bool(others)
    if dynamics is None or linearised:
        own = np.arange(len(outputs + others))[:, None] >= (len(outputs) if given else 0)
        rows, columns = outputs + others, inputs + disturbances
        system = replace(system, c=system.c * own, d=system.d * own)
        dynamics = Dynamics.of_system(
            system.stable_part(lambda i, j: f"plant.model: the response of {rows[i]} to {columns[j]}")
        )
        if given:
            dynamics = replace(dynamics, entries=given.entries + dynamics.entries[len(outputs) :])
    return Plant(
        tuple(inputs),
        tuple(outputs),
        section.disturbances,
        limits,
        dynamics,
        None,
        model,
        optimum,
        linearised,
    )
