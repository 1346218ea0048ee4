"""A regular package, since some dependencies install a top-level `tests` that would otherwise hide this one."""
