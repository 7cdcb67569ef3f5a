"""Distributions, links, modifiers and the catalogue of named families. Pure JAX."""

from capjax.families import links

__all__ = ["links"]
