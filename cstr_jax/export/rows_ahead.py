"""What the exported test tells an MPC of the future."""

import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.prediction import soft_rows
from cstr_jax.control.preview import SETPOINT, Ahead
from cstr_jax.export.future_tables import back_off, forecast_columns
from cstr_jax.export.loop import Signals
from cstr_jax.export.tables import Exportable, Tables, output_limits

_TOLD = 5  # rows: few, since each record keeps its own, and the last row holds
_SPELL = 8  # samples; every third spell is told nothing
_SPOILED_AT = 24  # from this sample on, each part in turn has a bad entry
_TIGHTER = 0.1  # of the way from the model's outputs to a limit, in the last row


def with_rows_ahead(controller: Exportable, course: list[Signals]) -> list[Signals]:
    """The course's own future, and limits that close in."""
    if not isinstance(controller, MPC) or not controller.preview:
        return course
    return [
        signals if k // _SPELL % 3 == 2 else signals._replace(ahead=_ahead(controller, course, k))
        for k, signals in enumerate(course)
    ]


def add_rows_ahead(tables: Tables, records: list[Ahead | None]) -> None:
    """To the test's data. Records that are told the same share their place."""
    places: dict[bytes, int] = {}
    distinct: list[dict[str, np.ndarray]] = []
    found = []
    for ahead in records:
        if ahead is None:
            found.append(-1)
            continue
        parts = {name: np.ravel(rows) for name, rows in ahead._asdict().items() if rows is not None}
        key = b"".join(part.tobytes() for part in parts.values())
        if key not in places:
            places[key] = len(distinct)
            distinct.append(parts)
        found.append(places[key])
    tables.constants["TOLD"] = _TOLD
    tables.groups["What is told ahead, and its place for each record"] = {
        f"told_{name}": np.array([parts[name] for parts in distinct]) for name in distinct[0]
    } | {"recorded_place": np.array(found)}


def _ahead(mpc: MPC, course: list[Signals], k: int) -> Ahead:
    later, parts = k + 1 + np.arange(_TOLD), {}
    coming = [course[sample] for sample in np.minimum(later, len(course) - 1)]
    if SETPOINT in mpc.preview:
        parts["setpoint"] = np.array([each.setpoint for each in coming])
    if forecast_columns(mpc).any():
        parts["measured"] = np.array([each.measured for each in coming])
    if soft_rows(mpc):
        share = np.linspace(0, _TIGHTER, _TOLD)[:, None]
        for name, side, table in zip(("z_min", "z_max"), (-1, 1), output_limits(mpc), strict=True):
            own = table[np.minimum(later, len(table) - 1)]
            parts[name] = (1 - share) * own + share * mpc.model.z + side * back_off(mpc)
    if 0 <= k - _SPOILED_AT < len(parts):
        list(parts.values())[k - _SPOILED_AT][1] = np.nan
    return Ahead(**parts)
