"""Data to try capjax on: published frequency tables and a simulated register."""

from capjax.datasets.frequencies import frequency_table
from capjax.datasets.simulated import register

__all__ = ["frequency_table", "register"]
