"""The Market, its choice sets as estimators see them, and its edits."""
