"""The front end for any log-likelihood or other smooth function."""
