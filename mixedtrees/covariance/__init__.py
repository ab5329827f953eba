"""Covariance structures behind one protocol, and REML on top of it."""
