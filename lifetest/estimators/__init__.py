"""Estimators, intervals, tests and predictions, all written against the common likelihood."""
