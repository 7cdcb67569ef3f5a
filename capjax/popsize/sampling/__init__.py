"""How the observed units stand for the population under gaps, prior weights and clusters."""
