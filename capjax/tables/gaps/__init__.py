"""Weights by which complete rows stand in for the observed units that have a gap."""
