"""What may be wrong with a fit or its data, in sentences for the summary."""
