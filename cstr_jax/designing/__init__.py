"""The stages of `design`, from a request to a verified PI and MPC."""
