"""How numbers reach XLA: precision, layout and compilation. Knows nothing of control."""
