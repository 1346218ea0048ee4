"""A solved market, the pair of them that a scenario compares, and the patients who move between the two."""
