"""Distributions, links, modifiers and the catalogue of named families. Pure JAX."""
