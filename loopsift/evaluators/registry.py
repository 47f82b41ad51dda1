"""The table of evaluators. Each is imported only when a study asks for it."""

from importlib import import_module
from typing import Any

from loopsift.errors import index_of
from loopsift.evaluators.base import Evaluator

EVALUATORS = {
    "backoff": "loopsift.evaluators.backoff.evaluator:Backoff",
}


def evaluator_class(kind: str) -> type[Evaluator[Any]]:
    index_of(kind, list(EVALUATORS), "an evaluator")
    module, name = EVALUATORS[kind].split(":")
    return getattr(import_module(module), name)
