"""The built-in estimators, one folder for each family."""
