"""What is being controlled: linear dynamics, the nonlinear model, and steady-state economics."""
