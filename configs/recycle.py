"""A reactor, a distillation column and a recycle (Wu and Yu, 1996), at steady state. Flows are in kmol/h.

A turns into B in the reactor. The column takes B off at the bottom, and returns A from the top.
"""

import pyomo.environ as pyo

RATE_CONSTANT = 0.34086  # per hour
VOLATILITY = 2.0
STAGES = 22  # counted from the reboiler; the last is a total condenser
FEED_STAGE = 13
RATIOS = "L/F V/F B/F D/F V/L B/L D/L B/V D/V B/D F/F0 V/B Mr/F L/D"


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.F0 = pyo.Param(initialize=460.0, mutable=True)  # fresh feed
    m.x0 = pyo.Param(initialize=0.9, mutable=True)  # its share of A

    # Reactor holdup, reflux, boilup, recycle, product, and the column's feed.
    for name, start in {"Mr": 2700, "L": 800, "V": 1300, "D": 500, "B": 460, "F": 960}.items():
        m.add_component(name, pyo.Var(initialize=start, bounds=(1, None)))
    m.xR = pyo.Var(initialize=0.43, bounds=(0, 1))  # the share of A in the reactor
    m.x = pyo.Var(range(1, STAGES + 1), initialize=lambda _, i: 0.01 + 0.8 * (i / STAGES) ** 2, bounds=(0, 1))
    m.xB, m.xD = pyo.Expression(expr=m.x[1]), pyo.Expression(expr=m.x[STAGES])

    m.balances = pyo.ConstraintList()
    for balance in (m.F0 + m.D - m.F, m.V - m.L - m.D, m.L + m.F - m.V - m.B):
        m.balances.add(balance == 0)
    m.balances.add(m.F0 * m.x0 + m.D * m.xD == (m.F + RATE_CONSTANT * m.Mr) * m.xR)
    # The net flow of A up from each stage to the next is set by the product at that end.
    for i in range(1, STAGES):
        vapour = m.V * VOLATILITY * m.x[i] / (1 + (VOLATILITY - 1) * m.x[i])
        if i < FEED_STAGE:
            m.balances.add(vapour - (m.L + m.F) * m.x[i + 1] == -m.B * m.xB)
        else:
            m.balances.add(vapour - m.L * m.x[i + 1] == m.D * m.xD)
    m.balances.add(m.F * m.xR == m.B * m.xB + m.D * m.xD)

    for ratio in RATIOS.split():
        above, below = (m.component(name) for name in ratio.split("/"))
        m.add_component(ratio, pyo.Expression(expr=above / below))
    m.cost = pyo.Objective(expr=m.V)
    return m
