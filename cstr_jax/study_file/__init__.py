"""Study files: a whole design, described in TOML."""
