"""What `design` chooses where the user leaves it open: pairing, gains and objective."""
