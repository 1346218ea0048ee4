"""From tables to a checked Market and its choice sets."""
