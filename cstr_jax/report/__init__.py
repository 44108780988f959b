"""The pages and JSON files that the commands write. They show results and compute none."""
