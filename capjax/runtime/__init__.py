"""Compiling, batching, devices and processes. Nothing here knows of statistics."""
