"""The size of a hidden population: the estimate, its bootstrap, strata, diagnostics, comparison."""
