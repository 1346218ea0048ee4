"""The steps of a scenario: closures, openings, mergers and edits of variables."""
