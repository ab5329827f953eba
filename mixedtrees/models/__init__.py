"""The models: each checks its options and calls the layers below."""
