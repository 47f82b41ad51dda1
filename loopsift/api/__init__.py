"""The public functions. `loopsift` exports them."""
