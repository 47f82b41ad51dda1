"""A study's Pyomo model: built, translated, optimised and linearised."""

import importlib.util
import sys
import traceback
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from loopsift.errors import InputError, located, suggest
from loopsift.plants.dynamics import Dynamics
from loopsift.plants.economics.nonlinear import nominal_optimum
from loopsift.plants.files.text import find_file
from loopsift.plants.plant import Limits, Plant
from loopsift.plants.pyomo_reader import read_pyomo
from loopsift.plants.symbolic import linearise
from loopsift.study.sections import PlantSection


def plant_with_model(section: PlantSection, limits: Limits, given: Dynamics | None, folder: Path) -> Plant:
    inputs, outputs, disturbances = section.inputs, section.outputs, list(section.disturbances)
    model = read_pyomo(_build(section.model, folder), inputs, outputs, disturbances, list(limits), section.states)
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


def _build(given: Any, folder: Path) -> Any:
    if not isinstance(given, str):
        return given() if callable(given) and not hasattr(given, "ctype") else given
    name, _, function = given.rpartition(":")
    if not name.endswith(".py") or not function.isidentifier():
        raise InputError(f"plant.model is {given!r}, but it should be FILE.py:FUNCTION, as in 'plant.py:build'.")
    with located("plant.model: "):
        path = find_file(folder, name).resolve()
    specification = importlib.util.spec_from_loader(f"loopsift_model_{path.stem}", None, origin=str(path))
    module = importlib.util.module_from_spec(specification)  # type: ignore[arg-type]
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, str(path.parent))
    try:
        with redirect_stdout(sys.stderr):
            # From the source: cached bytecode misses an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
            functions = [
                key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
            ]
            if not callable(getattr(module, function, None)):
                raise InputError(f"plant.model: {name} has no function '{function}'. {suggest(function, functions)}")
            return getattr(module, function)()
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{name}, line {lines[-1]}" if lines else name
        raise InputError(f"plant.model: {place} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
