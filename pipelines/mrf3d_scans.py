"""Exporting a 3D fingerprinting protocol, and simulating a scan with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..errors import UsageError
from ..formats.anatomy.template import load_template
from ..formats.io.atomic import write_text
from ..formats.mrf3d import simulated
from ..formats.mrf3d.design import DESIGN_FILE, read_design_settings, write_design
from ..formats.raw.arrays import require_recon_extra
from ..models.mrf3d import phantom, simulation
from ..models.mrf3d.dictionary import find_subspace, group_states
from ..models.mrf3d.options import simulation_memory_gb
from ..models.mrf3d.protocol import Protocol, check_range
from ..models.mrf3d.readout_path import MAX_DELAY_SAMPLES
from ..reports.mrf3d import design_page
from .execution.resources import available_cpus, available_memory_gb

FORMATS = ("bart", "ismrmrd", "npy")


@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """How to simulate a scan. Each field is the ``aslflow simulate mrf3d`` option of that name.

    Attributes
    ----------
    format
        One of ``FORMATS``.
    coils
        The number of receive coils.
    noise
        The SD of the noise in each TR's image, as a fraction of the images' mean magnitude.
    b0_peak, b1_variation
        The largest frequency offset in Hz, and the largest relative error of the flip angle.
    gradient_delay
        Samples by which the gradients lag the receiver.
    random_seed
        Of the noise.
    """

    format: str = "bart"
    coils: int = 4
    noise: float = simulation.DEFAULT_NOISE
    b0_peak: float = 0.0
    b1_variation: float = 0.0
    gradient_delay: float = 0.0
    random_seed: int = 0

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise UsageError(f"--format is {self.format!r}; use one of {', '.join(FORMATS)}.")
        check_range("--coils", self.coils, 1, 128)
        check_range("--noise", self.noise, 0, 100)
        check_range("--b0-peak", self.b0_peak, -500, 500, "Hz")
        check_range("--b1-variation", self.b1_variation, 0, 0.5)
        check_range("--gradient-delay", self.gradient_delay, -MAX_DELAY_SAMPLES, MAX_DELAY_SAMPLES, "samples")
        check_range("--random-seed", self.random_seed, 0, 2**32 - 1)


def export_design(protocol: Protocol, folder: Path) -> Path:
    """Write a protocol's design folder, and return the path of its HTML page."""
    if (folder / DESIGN_FILE).exists() and not read_design_settings(folder):
        raise UsageError(
            f"{folder} holds a design that is not for 3D fingerprinting, which would be overwritten. "
            "Give --out another folder."
        )
    _check_memory(simulation_memory_gb(protocol, n_coils=0))
    steady_state = find_subspace(protocol.train, group_states(1, from_equilibrium=False))
    write_design(folder, protocol, steady_state.basis[0])
    return write_text(folder / "design.html", design_page(protocol))


def brain_phantom(matrix: int, b0_peak: float = 0.0, b1_variation: float = 0.0) -> phantom.Phantom:
    """Return the MNI brain with a lesion, on the grid from which a scan of this matrix is simulated."""
    size, template = simulation.phantom_size(matrix), load_template()
    return phantom.Phantom(
        phantom.brain_fractions(template.tissues, template.t1w.affine, size),
        phantom.b0_field(size, b0_peak) if b0_peak else None,
        phantom.b1_field(size, b1_variation) if b1_variation else None,
    )


def simulate_scan(
    protocol: Protocol,
    folder: Path,
    options: SimulationOptions,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> list[str | Path]:
    """Simulate a scan of the brain phantom, and write its raw data and true maps.

    Parameters
    ----------
    protocol
        The acquisition.
    folder
        Where to write. It must be new or empty.
    options
        The file format, coils, noise and imperfections.
    progress
        Called with the work done and its total.

    Returns
    -------
    list
        The k-space file, followed by the options that ``aslflow recon`` needs for it.
    """
    require_recon_extra()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(
            f"{folder} is not empty, and simulated data could replace real data. Use a new folder."
        )
    _check_memory(simulation_memory_gb(protocol, options.coils))
    brain = brain_phantom(protocol.matrix, options.b0_peak, options.b1_variation)
    kspace = simulation.noisy_kspace(
        protocol,
        brain,
        options.coils,
        options.noise,
        options.random_seed,
        delay=options.gradient_delay,
        n_threads=available_cpus(),
        progress=progress,
    )
    truth = simulation.band_limited_truth(protocol, brain)
    simulated.write_truth(folder, *truth, protocol.fov)
    arguments = simulated.write_scan(folder, options.format, kspace, protocol)
    if (efficiency := protocol.train.inversion_efficiency) != 1:
        arguments += ["--inversion-efficiency", str(efficiency)]
    return arguments + simulated.write_fields(folder, brain, protocol.fov)


def _check_memory(needed: float) -> None:
    """Raise ``UsageError`` if fewer than ``needed`` GB are available."""
    if needed > (available := available_memory_gb()):
        raise UsageError(
            f"This protocol needs about {needed:.1f} GB of memory, but only {available:.1f} GB is available. "
            "Lower --matrix, or raise --acceleration or --dwell."
        )
