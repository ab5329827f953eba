"""The mixed model for a given design: its likelihood, its fit, and their uncertainty."""
