"""The least loss that any state feedback can reach under white-noise disturbances."""
