"""Expressions, formulas and the design matrices that they give."""
