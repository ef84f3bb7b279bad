"""What to simulate."""

from __future__ import annotations

from dataclasses import dataclass

from ...errors import UsageError
from ...options import Options, option

KINDS = (
    *("single-delay", "multi-delay", "pasl", "pasl-no-cutoff", "time-encoded"),
    *("look-locker", "look-locker-pasl", "multi-echo", "mrf-asl"),
)
# Options that shape a built-in protocol, with the kinds that they apply to.
PROTOCOL_OPTIONS = {
    "repeats": KINDS[:-1],
    "suppression": KINDS[:-1],
    "slice_time": KINDS,
    "hadamard": ("time-encoded",),
    "flip_angle": ("look-locker", "look-locker-pasl"),
    "echo_times": KINDS[:-1],
    "frames": ("mrf-asl",),
    "scan_time": ("mrf-asl",),
}
_SUBJECTS, _DEPARTURES, _PROTOCOL = (
    "subjects",
    "departures from the model (default: none)",
    "protocol, without --design",
)


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(Options):
    """Each field has the meaning of the option of ``aslflow simulate`` of that name; None is its default.

    Attributes
    ----------
    grid
        Voxels along each axis of a field of view that fits the brain.
    noise
        Standard deviation in each volume, as a fraction of grey matter's M0.
    motion
        The largest displacement from the first volume, in mm.
    drift
        The fraction by which the signal has changed at the last volume.
    slice_time
        Seconds from one slice to the next, for a 2D readout.
    """

    kind: str | None = None
    subjects: int = option(
        1, _SUBJECTS, int, "later subjects differ in head size and CBF (default 1)", (1, 9999)
    )
    lesions: bool = option(False, _SUBJECTS, bool, "add a high-flow and a low-flow lesion")
    t1w: bool = option(False, _SUBJECTS, bool, "add a brain-only T1-weighted image")
    grid: tuple[int, int, int] | None = None
    noise: float | None = option(
        None, _SUBJECTS, float, "as a fraction of M0 (default 0.001; mrf-asl 0.01)", (0, 0.5), metavar="SD"
    )
    motion: float = option(
        0.0, _SUBJECTS, float, "the head's largest displacement (default 0)", (0, 20), "mm", metavar="MM"
    )
    drift: float = option(
        0.0, _SUBJECTS, float, "change of signal over the scan (default 0)", (-0.5, 0.5), metavar="FRACTION"
    )
    seed: int = option(0, _SUBJECTS, int, "default 0", (0, 2**32 - 1), flags=("--seed", "--random-seed"))
    dispersion: float = option(
        0.0, _DEPARTURES, float, "SD of the transit time over its mean; 0.2 is usual", (0, 0.5)
    )
    exchange_time: float = option(
        0.0,
        _DEPARTURES,
        float,
        "that label stays in the vessels; 0.4 is usual, and the default for several echoes",
        (0, 1.5),
        "s",
        metavar="SECONDS",
    )
    later: float = option(
        0.0,
        _DEPARTURES,
        float,
        "added to ATT, and twice that in the border zones, as with age",
        (0, 2),
        "s",
        metavar="SECONDS",
    )
    late_territory: float = option(
        0.0,
        _DEPARTURES,
        float,
        "added to ATT in one territory of normal flow",
        (0, 3),
        "s",
        metavar="SECONDS",
    )
    arteries: float = option(
        0.0,
        _DEPARTURES,
        float,
        "blood volume in the voxels that large arteries cross; 0.01 is usual",
        (0, 0.1),
        metavar="FRACTION",
    )
    blur: float = option(
        0.0,
        _DEPARTURES,
        float,
        "a 3D readout's signal spreads with this factor a slice; 0.4 is usual",
        (0, 0.8),
    )
    labeling_noise: float = option(
        0.0,
        _DEPARTURES,
        float,
        "SD of the labeling efficiency between shots; 0.05 is usual",
        (0, 0.3),
        metavar="FRACTION",
    )
    tissue_lag: float | None = option(
        None, _DEPARTURES, float, "mrf-asl: from arteries to tissue", (0, 1.5), "s", metavar="SECONDS"
    )
    slice_profile: str | None = option(
        None, _DEPARTURES, str, "mrf-asl: a pulse such as hann:4, or flip angles by depth", metavar="PULSE"
    )
    slab_time: float | None = option(
        None, _DEPARTURES, float, "mrf-asl: blood's time in the slab", (0, 2), "s", metavar="SECONDS"
    )
    repeats: int | None = option(None, _PROTOCOL, int, "of each pair or encoded cycle", (1, 400))
    slice_time: float | None = option(
        None,
        _PROTOCOL,
        float,
        "a 2D readout with this time a slice (default 3D)",
        (0, 0.5),
        "s",
        metavar="SECONDS",
    )
    suppression: bool | None = option(None, _PROTOCOL, bool, "background suppression, with two pulses")
    hadamard: int | None = option(
        None, _PROTOCOL, int, "time-encoded: volumes a cycle (default 8)", choices=(4, 8, 12)
    )
    flip_angle: float | None = option(
        None, _PROTOCOL, float, "look-locker: of each readout (default 35)", (5, 90), metavar="DEGREES"
    )
    echo_times: tuple[float, ...] | None = option(
        None,
        _PROTOCOL,
        tuple,
        "several echoes, for any kind but mrf-asl",
        (0.001, 0.6),
        "s",
        metavar="S,S[,S...]",
    )
    frames: int | None = option(None, _PROTOCOL, int, "mrf-asl: number of frames (default 700)", (7, 10_000))
    scan_time: float | None = option(
        None, _PROTOCOL, float, "mrf-asl: default 600 for 700 frames", (1, 7200), "s", metavar="SECONDS"
    )

    def __post_init__(self) -> None:
        if self.kind not in (None, *KINDS):
            raise UsageError(f"KIND is {self.kind!r}; use one of {', '.join(KINDS)}.")
        super().__post_init__()
        if self.echo_times is not None and len(set(self.echo_times)) < max(len(self.echo_times), 2):
            self.refuse("echo_times", "give two or more different times")
        if self.grid is not None:
            object.__setattr__(self, "grid", tuple(self.grid))
            if len(self.grid) != 3 or min(self.grid[:2]) < 8 or self.grid[2] < 1 or max(self.grid) > 256:
                raise UsageError(
                    f"--grid is {self.grid}; give 8 to 256 voxels in plane, and 1 to 256 slices."
                )

    def protocol_options(self) -> list[str]:
        """The names of the options that are set and would shape a built-in protocol."""
        return [name for name in PROTOCOL_OPTIONS if getattr(self, name) is not None]
