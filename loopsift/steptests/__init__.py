"""From a log of step tests to first-order-plus-dead-time models and a starter study."""
