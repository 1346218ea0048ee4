"""What is measured on a scenario."""
