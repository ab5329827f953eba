"""Regression trees, forests and boosting for correlated data."""
