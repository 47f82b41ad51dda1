"""Self-optimising control on the nonlinear model: what to hold constant, and at what setpoint."""
