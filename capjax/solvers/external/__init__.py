"""The optimisers of optax and SciPy, under capjax's stopping rules and trace."""
