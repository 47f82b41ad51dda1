"""A made-up nonlinear plant for benchmarks: a train of cooled reactors with A -> B -> C, in 68 variables."""

from typing import Any

import pyomo.environ as pyo

import loopsift

REACTORS = 12
STAGES = range(1, REACTORS + 1)
ZONES = range(1, 5)  # three reactors share a cooling jacket
FEEDS = range(1, 5)  # and a feed


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(FEEDS, initialize=0.3, bounds=(0.01, None))
    m.coolant = pyo.Var(ZONES, initialize=1.0)
    m.purity, m.inlet, m.activity = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.a, m.b = (pyo.Var(STAGES, initialize=0.3, bounds=(0, None)) for _ in range(2))
    m.t = pyo.Var(STAGES, initialize=1.1, bounds=(0.5, None))
    m.first, m.second = (pyo.Var(STAGES, initialize=0.1) for _ in range(2))
    m.da, m.db, m.dt = (pyo.Var(STAGES) for _ in range(3))
    m.laws = pyo.ConstraintList()
    flow: Any = 0
    for i in STAGES:
        zone, before = (i + 2) // 3, max(i - 1, 1)
        fresh = m.feed[zone] if i % 3 == 1 else 0

        def mixing(
            state: Any, feed: Any, i: int = i, before: int = before, flow: Any = flow, fresh: Any = fresh
        ) -> Any:
            return flow * (state[before] - state[i]) + fresh * (feed - state[i])

        m.laws.add(m.first[i] == 0.4 * m.activity * pyo.exp(4 * (1 - 1 / m.t[i])) * m.a[i])
        m.laws.add(m.second[i] == 0.02 * pyo.exp(7 * (1 - 1 / m.t[i])) * m.b[i])
        m.laws.add(m.da[i] == mixing(m.a, m.purity) - m.first[i])
        m.laws.add(m.db[i] == mixing(m.b, 0) + m.first[i] - m.second[i])
        m.laws.add(3 * m.dt[i] == mixing(m.t, m.inlet) + 0.6 * m.first[i] + (m.coolant[zone] - m.t[i]))
        flow = flow + fresh
    pumping = sum(0.3 * m.feed[k] ** 2 for k in FEEDS)
    m.profit = pyo.Objective(expr=3 * flow * m.b[REACTORS] - flow - pumping, sense=pyo.maximize)
    return m


def reactor_study(**search: Any) -> loopsift.Study:
    measured = [f"t[{i}]" for i in STAGES] + [f"{name}[{i}]" for name in "ab" for i in (3, 6, 9, 12)]
    inputs = [f"feed[{k}]" for k in FEEDS] + [f"coolant[{k}]" for k in ZONES]
    return loopsift.Study(
        model=build,
        inputs=inputs,
        outputs=measured,
        disturbances={"purity": 0.02, "inlet": 0.01, "activity": 0.03},
        states={f"{name}[{i}]": f"d{name}[{i}]" for name in "abt" for i in STAGES},
        limits={
            **{f"t[{i}]": (None, 1.25) for i in (2, 5, 8, 11)},
            "a[12]": (None, 0.15),
            **dict.fromkeys(inputs[:4], (0.05, 1.2)),
            **dict.fromkeys(inputs[4:], (0.8, 1.4)),
        },
        structure={"loops": [1, 3]},
        search=search,
        name="reactors",
    )
