"""Data to try capjax on: published frequency tables, a simulated register, and real ones."""

from capjax.datasets.frequencies import frequency_table
from capjax.datasets.remote import fetch
from capjax.datasets.simulated import register

__all__ = ["fetch", "frequency_table", "register"]
