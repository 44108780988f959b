"""A controller as plain C: fixed sources in `c/`, beside generated constant data."""
