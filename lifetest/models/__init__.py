"""Model, and the results it returns."""
