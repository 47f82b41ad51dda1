"""Plantwide design from steady-state gains: the sum of squared deviations plus the net load effect."""
