"""How a design shows itself: the answer in sentences, and then its figures in tables."""
