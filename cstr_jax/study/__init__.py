"""Whole studies: a design from PI to MPC, tuners side by side, study files, and the paper."""
