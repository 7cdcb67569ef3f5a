"""The choice among hierarchical log-linear models, in the data and in every replicate."""
