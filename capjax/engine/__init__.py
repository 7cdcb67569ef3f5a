"""Derivatives, information, sampling, batching and devices: arrays in, arrays out."""
