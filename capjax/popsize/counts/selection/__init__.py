"""Ranking candidate models, once or again in every replicate."""
