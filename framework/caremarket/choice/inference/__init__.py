"""Standard errors of a choice likelihood: classical, robust and clustered."""
