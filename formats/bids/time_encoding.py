"""Time-encoded series in ExploreASL's keys, for which BIDS has none of its own.

``TimeEncodedMatrix`` has one column a volume of the cycle, with 1 for control and -1 for label. Its first
row is all 1 and each later row is a block. Entry k of a cycle's ``PostLabelingDelay`` and
``LabelingDuration`` belongs to row k, so the first entry of each cycle is a placeholder.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.scan.readout.encoding import Encoding
from ..io.text import shown
from .columns import seconds
from .fields import Fields, as_number
from .scanner import vendor

_MATRIX, _TYPE, _SIZE = "TimeEncodedMatrix", "TimeEncodedMatrixType", "TimeEncodedMatrixSize"
_LARGEST = 64
_TILING_TOLERANCE = 0.021  # leaves room for rounding and for a short gap between blocks
# The matrices that ExploreASL means by these names, as the order of the rows of Sylvester's.
_NAMED_ROWS = {
    ("HADAMARD", 4): (0, 1, 2, 3),
    ("HADAMARD", 8): (0, 7, 6, 5, 4, 3, 2, 1),
    ("WALSH", 4): (0, 1, 3, 2),
    ("WALSH", 8): (0, 1, 5, 7, 3, 2, 6, 4),
}
_LAYOUT = "For each cycle give a placeholder, then each block's value in the order of the matrix's rows."
_Encoded = tuple[tuple[str, ...], np.ndarray, np.ndarray, Encoding]


def is_encoded(fields: Fields, types: Sequence[str], echoes: np.ndarray) -> bool:
    """Return whether the volumes are time-encoded and have still to be decoded."""
    size = fields.number(_SIZE, 0, _LARGEST)
    if _MATRIX not in fields and not size and (_TYPE not in fields or size == 0):
        return False
    if "label" in types or "control" in types:
        return True
    count = types.count("deltam") // max(len(set(echoes[np.isin(types, "deltam")])), 1)
    if size and size > 2 and count % size == 0 and count % (size - 1):
        fields.refuse(
            _SIZE,
            f"is {size:g}, and {count} deltam volumes are whole encoded cycles, not decoded blocks. If they "
            "are encoded, list them as label in aslcontext.tsv; if not, remove the TimeEncoded keys.",
        )
    return False


def read_encoded(fields: Fields, types: Sequence[str], echoes: np.ndarray) -> _Encoded | None:
    """Return the volume types, label durations (s), delays (s) and encoding; None after a problem.

    ``echoes`` is each volume's echo time. The volumes of each echo go through the encoding cycle separately.
    """
    kinds, durations, delays = np.array(types, dtype=object), np.zeros(len(types)), np.zeros(len(types))
    for echo in np.unique(echoes[np.isin(types, ("label", "control"))]):
        own = echoes == echo
        if (found := _read_echo(fields, np.where(own, types, "n/a").tolist())) is None:
            return None
        kinds[own], durations[own], delays[own] = (np.array(column)[own] for column in found[:3])
        encoding = found[3]
    return tuple(kinds), durations, delays, encoding


def _read_echo(fields: Fields, types: Sequence[str]) -> _Encoded | None:
    """Do the work of ``read_encoded`` for one echo, where the other echoes' ``types`` are ``n/a``."""
    signs = _block_signs(fields)
    if signs is None:
        return None
    blocks, size = signs.shape
    volumes = np.flatnonzero(np.isin(types, ("label", "control")))
    if len(volumes) < size:
        fields.refuse(
            _SIZE,
            f"is {size}, but there are only {len(volumes)} label and control volumes, less than one cycle. "
            "Check this field and aslcontext.tsv.",
        )
        return None
    delays = _per_block(fields, "PostLabelingDelay", volumes, len(types), signs.shape)
    durations = _per_block(fields, "LabelingDuration", volumes, len(types), signs.shape)
    if delays is None or durations is None:
        return None
    played = np.argsort(-delays[0], kind="stable")
    delays, durations = delays[:, played], durations[:, played]
    gaps = delays[:, :-1] - delays[:, 1:] - durations[:, 1:]
    if np.abs(gaps).max(initial=0) > _TILING_TOLERANCE or np.ptp(durations, axis=0).max() > 1e-6:
        fields.refuse(
            "PostLabelingDelay",
            f"and LabelingDuration do not describe {blocks} adjoining blocks that last the same in every "
            f"cycle: the delays are {shown(delays[0].tolist())} and the durations "
            f"{shown(durations[0].tolist())}. {_LAYOUT}",
        )
        return None
    try:
        rows = (signs[played].T < 0).astype(int).tolist()
        encoding = Encoding(tuple(map(tuple, rows)), tuple(durations[0].tolist()))
    except InputError as error:
        fields.refuse(_MATRIX, f"cannot be used. {error}")
        return None
    used, left = volumes[: len(delays) * size], volumes[len(delays) * size :]
    kinds, total, final = np.array(types, dtype=object), np.zeros(len(types)), np.zeros(len(types))
    kinds[used], kinds[left] = encoding.volume_types * len(delays), "n/a"
    total[used], final[used] = encoding.duration, np.repeat(delays[:, -1], size)
    if len(left):
        fields.warn(
            "cycle-unfinished",
            _SIZE,
            f"is {size}, so the last {len(left)} volumes, an unfinished cycle, were left out. A cycle can "
            "be decoded only if it is complete. Check whether the scan was stopped early or volumes were "
            "lost in conversion.",
        )
    return tuple(kinds), total, final, encoding


def _block_signs(fields: Fields) -> np.ndarray | None:
    """Return the encoding matrix, (blocks, volumes of a cycle), with 1 for control and -1 for label."""
    size = fields.number(_SIZE, 0, _LARGEST)
    matrix = _given_matrix(fields) if _MATRIX in fields else _named_matrix(fields, size)
    if matrix is None:
        return None
    if size and size != matrix.shape[1]:
        fields.refuse(
            _SIZE,
            f"is {size:g}, but {_MATRIX} has {matrix.shape[1]} columns. Both count the volumes of one "
            "cycle, so correct one of them.",
        )
        return None
    if vendor(fields) == "Philips":
        fields.note(
            "encoding-signs-reversed",
            "Manufacturer",
            "is Philips, so the encoding's signs were reversed, as ExploreASL does.",
        )
        return -matrix[1:]
    return matrix[1:]


def _given_matrix(fields: Fields) -> np.ndarray | None:
    """Read ``TimeEncodedMatrix``, with its first row of ones; None if it is malformed."""
    rows = fields.raw(_MATRIX)
    tabular = isinstance(rows, list) and all(
        isinstance(row, list) and len(row) == len(rows[0]) for row in rows
    )
    if tabular and 2 <= len(rows) <= len(rows[0]) <= _LARGEST:
        matrix = np.array([[as_number(value) or 0 for value in row] for row in rows])
        if (np.abs(matrix) == 1).all() and (matrix[0] == 1).all():
            return matrix
    fields.refuse(
        _MATRIX,
        "needs one column for each volume of the cycle, a first row of ones, and then a row for each block, "
        "with 1 for control and -1 for label.",
    )
    return None


def _named_matrix(fields: Fields, size: float | None) -> np.ndarray | None:
    """Build the matrix that ExploreASL means by ``TimeEncodedMatrixType`` and this size; None if unknown."""
    name = fields.word(_TYPE) or ""
    order = _NAMED_ROWS.get((name, int(size))) if size and size.is_integer() else None
    if order is None:
        fields.refuse(
            _MATRIX,
            f"is missing, and {_TYPE} ({shown(fields.raw(_TYPE))}) with {_SIZE} ({shown(fields.raw(_SIZE))}) "
            "does not name one: only Hadamard and Walsh of size 4 or 8 do. Give the matrix.",
        )
        return None
    fields.warn(
        "encoding-matrix-assumed",
        _MATRIX,
        f"is missing, so ExploreASL's {name.title()}-{len(order)} matrix was used. Sequences differ in the "
        "order of their blocks, and a wrong order gives wrong maps: check the fitted curve, "
        "or give the matrix.",
    )
    return np.array([[(-1) ** (row & column).bit_count() for column in range(len(order))] for row in order])


def _per_block(
    fields: Fields, key: str, volumes: np.ndarray, n_volumes: int, shape: tuple[int, ...]
) -> np.ndarray | None:
    """Read a timing field as seconds of shape (complete cycles, blocks); None after a problem.

    Parameters
    ----------
    fields, key
        The sidecar and the field. It may hold one value, or one for each block, each volume of a cycle, or
        each volume of the series.
    volumes, n_volumes
        The indices of the encoded volumes, and the length of the series.
    shape
        The numbers of blocks and of volumes in one cycle.
    """
    values = seconds(fields, key) if fields.require(key, _LAYOUT) else None
    if values is None:
        return None
    (blocks, size), cycles = shape, len(volumes) // shape[1]
    if len(values) == n_volumes:
        return values[volumes[: cycles * size]].reshape(cycles, size)[:, 1 : blocks + 1]
    if len(values) in (1, blocks, size):
        return np.broadcast_to(values[1 : blocks + 1] if len(values) == size else values, (cycles, blocks))
    fields.refuse(key, f"has {len(values)} values for {n_volumes} volumes in cycles of {size}. {_LAYOUT}")
    return None
