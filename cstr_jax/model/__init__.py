"""Plants, their steady states and their linear models."""
