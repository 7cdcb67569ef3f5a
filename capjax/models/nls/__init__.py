"""The front end for nonlinear regression."""
