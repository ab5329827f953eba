"""Criteria, split searches, growth, pruning and the fitted tree."""
