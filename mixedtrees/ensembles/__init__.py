"""Forests, boosting and the rival methods, on arrays."""
