"""Exact, certified and differentiable solution of batches of parametric QPs."""
