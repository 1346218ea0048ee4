"""What a Market is made of: its checked tables, its rows, the choice-set rules, and the record of its edits."""
