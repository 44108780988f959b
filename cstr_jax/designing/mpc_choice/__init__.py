"""Choose the MPC's open settings so that it keeps its limits, and explain it where it cannot."""
