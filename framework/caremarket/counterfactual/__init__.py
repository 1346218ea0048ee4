"""Scenarios: changes to a market, equilibria, and what is measured on them."""
