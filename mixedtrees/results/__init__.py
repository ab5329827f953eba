"""What a user asks of a fit: tables, prediction, inference and the summary."""
