"""Helpers for figures, tables and text. They know nothing of what they show."""
