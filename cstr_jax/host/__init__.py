"""Support on the host: argument checks, limits, threads and files."""
