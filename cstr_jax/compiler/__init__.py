"""Makes traced JAX programs fast. It knows no control theory."""
