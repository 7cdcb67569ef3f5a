"""Studies of an estimator and its intervals on simulated populations of known size."""
