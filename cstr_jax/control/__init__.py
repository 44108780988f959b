"""Controllers: PI and its relatives, the estimator, controller matching and the MPC."""
