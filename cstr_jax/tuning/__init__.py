"""Objectives, and tuning by grid or by gradient."""
