"""The steady-state optimum with each limit tightened by its back-off, for many back-offs at once."""

from loopsift.errors import InputError
from loopsift.plants.economics.base import Economics
from loopsift.plants.plant import Plant


def economics_of(plant: Plant) -> Economics:
    if plant.model:
        from loopsift.plants.economics.nonlinear import ModelEconomics

        return ModelEconomics(plant.model, plant.limits, plant.optimum)
    if plant.prices:
        from loopsift.plants.economics.quadratic import Quadratic, QuadraticEconomics

        return QuadraticEconomics(plant, Quadratic.of_prices(plant, plant.prices))
    raise InputError("the study has no economics. Add a [cost] table with prices, or plant.model.")
