"""What a plugin's author implements: a Demand, a Quality or a Response."""
