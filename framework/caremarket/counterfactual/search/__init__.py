"""Sweeps: a scenario over many cases, ranked."""
