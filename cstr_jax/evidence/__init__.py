"""What verifies a design: its controllers on fresh noise, and its margins."""
