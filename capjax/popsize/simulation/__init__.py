"""Studies on simulated populations: the coverage of intervals, and the check of a family."""
