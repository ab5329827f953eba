"""Random terms, their covariance as a function of parameters, and solvers for it."""
