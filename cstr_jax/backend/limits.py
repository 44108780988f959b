"""The largest sizes that are accepted. Each is far above real use, and is checked before any
memory is taken, so that a slip of the keyboard is refused at once."""

MOST_STEPS = 100_000_000
MOST_SUBSTEPS = 10_000_000
MOST_DELAY_SAMPLES = 1_000_000
MOST_MODEL_STATES = 5_000
MOST_HORIZON = 10_000
MOST_CANDIDATES = 10_000_000


def require_at_most(what: str, size: float, most: int, way_out: str) -> None:
    if not size <= most:
        shown = f"{size:,.0f}" if size < 1e15 else "over 1e15"
        raise ValueError(f"{what} is {shown}, and the limit is {most:,}; {way_out}")
