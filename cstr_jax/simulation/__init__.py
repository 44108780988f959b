"""Scenarios, noise, the closed loop and Monte Carlo studies."""
