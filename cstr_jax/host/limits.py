"""The largest sizes that are accepted. Each is far above real use, and is checked before any
memory is taken, so that a slip of the keyboard is refused at once."""

MOST_STEPS = 100_000_000
MOST_SUBSTEPS = 10_000_000
MOST_DELAY_SAMPLES = 1_000_000
MOST_MODEL_STATES = 5_000
MOST_HORIZON = 10_000
MOST_CANDIDATES = 10_000_000
MOST_SCENARIOS = 10_000
MOST_RUNS = 4_000_000_000  # a run's number has 32 bits
MOST_ITERATIONS = 2**31 - 1  # the solver's counter has 32 bits and a sign
MOST_COUNT = 10**18  # any other whole number
LEAST_SEED, MOST_SEED = -(2**63), 2**64 - 1
MOST_STUDY_BYTES = 64_000_000
MOST_DESIGN_BYTES = 2_000_000_000
MOST_NESTING = 32


def require_at_most(what: str, size: float, most: int, way_out: str) -> None:
    if not size <= most:
        shown = f"{size:,.0f}" if size < 1e15 else f"over {max(1e15, most):.2g}".replace("+", "")
        raise ValueError(f"{what} is {shown}, and the limit is {most:,}; {way_out}")
