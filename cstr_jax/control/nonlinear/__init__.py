"""The MPC that predicts with the plant's own equations."""
