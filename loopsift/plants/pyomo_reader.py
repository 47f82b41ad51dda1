"""Translates a Pyomo model, once, into a plain `Model`. The user's model is left as it was."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core import expr
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from loopsift.errors import InputError, listing, located, plural, suggest
from loopsift.plants.model import FUNCTIONS, Model

_SUPPORTED = (
    *(pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Objective),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck),
)
_OPERATIONS = (
    (expr.SumExpression, "sum"),
    (expr.ProductExpression, "product"),
    (expr.DivisionExpression, "division"),
    (expr.PowExpression, "power"),
    (expr.NegationExpression, "negation"),
)
_SMOOTH = "Write the model with continuous Vars and smooth algebraic expressions."


def read_pyomo(
    source: Any,
    inputs: Sequence[str],
    outputs: Sequence[str],
    disturbances: Sequence[str],
    limited: Sequence[str],
    states: Mapping[str, str],
) -> Model:
    _require_supported(source)
    tape = _Tape()
    for name in inputs:
        tape.variable(_find(source, name, "plant.inputs", pyo.Var))
    nominal = [_disturbance(source, name, index, tape) for index, name in enumerate(disturbances)]
    for index, rate in enumerate(states.values()):
        tape.declare(_find(source, rate, "plant.states", pyo.Var), ["rate", index])
    state_indices = [tape.variable(_find(source, name, "plant.states", pyo.Var)) for name in states]

    objectives = list(source.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"plant.model has {len(objectives)} active Objectives. Give it one: the cost.")
    cost = tape.translate(objectives[0].expr, objectives[0].name)
    equations, inequalities = _constraints(source, tape)
    named = {}
    # Sorted, so that the order of [limits] leaves the fingerprint alone.
    for name in [*inputs, *outputs, *sorted(set(limited) - {*inputs, *outputs})]:
        place = "plant.outputs" if name in outputs else "limits"
        named[name] = tape.translate(_find(source, name, place, pyo.Var, pyo.Expression), name)
        if tape.nodes[named[name]][0] == "constant":
            raise InputError(f"{place}: '{name}' is fixed in the model, so it cannot move. Unfix or remove it.")

    model = Model(
        variables=[variable.name for variable in tape.variables],
        start=[_start(variable) for variable in tape.variables],
        bounds=[_bounds(variable) for variable in tape.variables],
        disturbances=nominal,
        states=state_indices,
        nodes=tape.nodes,
        cost=cost,
        maximise=objectives[0].sense == pyo.maximize,
        equations=equations,
        inequalities=inequalities,
        named=named,
    )
    _require_degrees_of_freedom(model, inputs)
    return model


def _require_supported(source: Any) -> None:
    if getattr(source, "ctype", None) is not pyo.Block or not source.is_constructed():
        raise InputError(f"plant.model gives a {type(source).__name__}. It must give a Pyomo ConcreteModel.")
    for component in source.component_objects(active=True):
        if component.ctype not in _SUPPORTED:
            kind = component.ctype.__name__
            mend = "Use a plain Var for each rate, named in plant.states." if "dae" in component.__module__ else _SMOOTH
            raise InputError(f"plant.model: '{component.name}' is a {kind}, which is not supported. {mend}")


def _find(source: Any, name: str, place: str, *kinds: Any) -> Any:
    try:
        component = source.component(name)
        component = source.find_component(name) if component is None else component
    except Exception:  # Pyomo's parser of names raises several unrelated types
        component = None
    wanted = " or ".join(kind.__name__ for kind in kinds)
    if getattr(component, "ctype", None) not in kinds:
        names = [item.name for item in source.component_data_objects(kinds) if hasattr(item, "name")]
        raise InputError(f"{place}: the model has no {wanted} '{name}'. {suggest(name, names)}")
    if component.is_indexed():
        raise InputError(f"{place}: '{name}' is indexed. Name one element, as in '{name}[1]'.")
    return component


def _disturbance(source: Any, name: str, index: int, tape: "_Tape") -> float:
    component = _find(source, name, "plant.disturbances", pyo.Var, pyo.Param)
    if not (component.fixed if component.ctype is pyo.Var else component.parent_component().mutable):
        raise InputError(
            f"plant.disturbances: '{name}' must be a fixed Var or a Param with mutable=True, at its nominal value."
        )
    tape.declare(component, ["disturbance", index])
    with located("plant.model "):
        return _number(component)


def _constraints(source: Any, tape: "_Tape") -> tuple[list[int], list[list[Any]]]:
    equations, inequalities = [], []
    for constraint in source.component_data_objects(pyo.Constraint, active=True):
        name = constraint.name
        # The raw sides, since a bound may hold a disturbance.
        lower, body, upper = constraint.to_bounded_expression()
        if constraint.equality:
            equations.append(tape.translate(body - upper, name))
            continue
        for side, limits in ((lower, [0.0, None]), (upper, [None, 0.0])):
            if side is not None and not math.isinf(pyo.value(side)):
                inequalities.append([name, tape.translate(body - side, name), *limits])
    return equations, inequalities


def _require_degrees_of_freedom(model: Model, inputs: Sequence[str]) -> None:
    free = len(model.variables) - len(model.equations)
    if free != len(inputs):
        mend = (
            "Add the missing equations, fix the other Vars, or name them in plant.inputs or plant.states."
            if free > len(inputs)
            else "Remove the surplus equations or inputs, or unfix a Var."
        )
        raise InputError(
            f"plant.model has {free} degrees of freedom ({plural(len(model.variables), 'free Var')}, "
            f"{plural(len(model.equations), 'equation')}), but plant.inputs names {len(inputs)} "
            f"({listing(inputs)}). {mend}"
        )


def _number(leaf: Any) -> float:
    value = pyo.value(leaf, exception=False)
    if value is None or not math.isfinite(value):
        what = f"'{leaf.name}' = {value}" if hasattr(leaf, "name") else value
        raise InputError(f"holds {what}. Give it a finite value, not NaN or infinity.")
    return float(value)


def _bounds(variable: Any) -> list[float | None]:
    lower, upper = variable.bounds
    if lower is not None and upper is not None and lower > upper:
        raise InputError(f"plant.model: the bounds of '{variable.name}' are crossed ({lower} > {upper}). Swap them.")
    return [None if bound is None else float(bound) for bound in (lower, upper)]


def _start(variable: Any) -> float:
    if variable.value is not None:
        with located("plant.model "):
            return _number(variable)
    lower, upper = variable.bounds
    if lower is not None and upper is not None:
        return (lower + upper) / 2
    # Not zero, where logarithms and quotients fail.
    return lower + 1.0 if lower is not None else upper - 1.0 if upper is not None else 1.0


class _Tape(StreamBasedExpressionVisitor):
    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[list[Any]] = []
        self.variables: list[Any] = []
        self._by_content: dict[tuple[Any, ...], int] = {}
        self._by_component: dict[int, int] = {}

    def translate(self, expression: Any, name: str) -> int:
        with located(f"plant.model: '{name}' "):
            return self.walk_expression(expression)

    def declare(self, component: Any, node: list[Any]) -> None:
        if id(component) in self._by_component:
            raise InputError(f"plant: '{component.name}' has two roles. Name it once.")
        self._by_component[id(component)] = self._add(*node)

    def variable(self, component: Any) -> int:
        if not component.is_continuous():
            raise InputError(f"has the integer Var '{component.name}', which is not supported. Fix it at a value.")
        self.declare(component, ["variable", len(self.variables)])
        self.variables.append(component)
        return len(self.variables) - 1

    def initializeWalker(self, expression: Any) -> tuple[bool, int | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _parent: Any, child: Any, _index: int) -> tuple[bool, int | None]:
        if id(child) in self._by_component:
            return False, self._by_component[id(child)]
        if not hasattr(child, "is_expression_type"):
            return False, self._add("constant", _number(child))
        if child.is_expression_type():
            return True, None
        if child.is_variable_type() and not child.fixed:
            self.variable(child)
            return False, self._by_component[id(child)]
        return False, self._add("constant", _number(child))

    def exitNode(self, node: Any, children: list[int]) -> int:
        if node.is_named_expression_type():
            self._by_component[id(node)] = children[0]
            return children[0]
        if isinstance(node, expr.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return self._add(node.getname(), *children)
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return self._add(operation, *children)
        name = "Expr_if or a comparison" if isinstance(node, expr.RelationalExpression) else node.getname()
        raise InputError(f"uses {name}, which is not supported. {_SMOOTH}")

    def _add(self, *node: Any) -> int:
        if node not in self._by_content:
            self._by_content[node] = len(self.nodes)
            self.nodes.append(list(node))
        return self._by_content[node]
