"""Data to try capjax on: published frequency tables, simulated populations, and real ones."""

from capjax.datasets.frequencies import frequency_table
from capjax.datasets.remote import fetch
from capjax.datasets.simulated import overlapping_lists, register

__all__ = ["fetch", "frequency_table", "overlapping_lists", "register"]
