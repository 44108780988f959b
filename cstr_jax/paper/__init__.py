"""The study of Wahlgreen, Jørgensen and Zanon, from its reactor to its last table."""
