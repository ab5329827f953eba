"""What a fit knows once the training data are gone, as plain records."""
