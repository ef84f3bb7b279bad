"""Protocols of repeated delays, and their timing tables."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, UsageError
from ..acquisition import PERFUSION_TYPES, Acquisition, readout_time
from ..encoding import Encoding, hadamard_encoding
from .kinetic_options import KineticOptions, PcaslOptions

SHORTEST_CUT_LABEL = 0.1
_DECIMALS = 6


@dataclass(frozen=True)
class Protocol:
    """One pass through the delays, and how often it is repeated. Times are in seconds.

    Attributes
    ----------
    durations, delays
        One entry a label-control pair, or a cycle of ``encoding``: all its blocks, and the final delay.
    scan_duration
        Of all repeats.
    repetition_times
        Those of a scan that was acquired. A designed one waits only for the readout.
    """

    durations: tuple[float, ...]
    delays: tuple[float, ...]
    repeats: int
    scan_duration: float
    encoding: Encoding | None = None
    repetition_times: tuple[float, ...] = ()

    def measurements(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each decoded difference of one pass: label duration, delay, and its worth in plain pairs."""
        if self.encoding is None:
            return np.array(self.durations), np.array(self.delays), np.ones(len(self.delays))
        delays = np.concatenate([self.encoding.block_delays(delay) for delay in self.delays])
        worth = 2 / np.square(self.encoding.decoder()).sum(axis=1)
        cycles = len(self.delays)
        return np.tile(self.encoding.block_durations, cycles), delays.round(_DECIMALS), np.tile(worth, cycles)

    def differences(self, options: KineticOptions) -> Acquisition:
        """The timing table of ``measurements``."""
        durations, delays, _ = self.measurements()
        cutoff = "Q2TIPS" if options.pulsed else None
        return Acquisition(options.labeling, ["deltam"] * len(delays), durations, delays, cutoff=cutoff)

    def acquisition(self, options: KineticOptions) -> Acquisition:
        """The timing table, with a row for each volume of each repeat."""
        cycle = self.encoding.volume_types if self.encoding else ("label", "control")
        times = readout_time(options.pulsed, np.array(self.durations), np.array(self.delays))
        repetition_times = np.round(self.repetition_times or times + options.scan_readout, _DECIMALS)
        columns = np.array([self.durations, self.delays, repetition_times])
        return Acquisition(
            options.labeling,
            cycle * len(self.delays) * self.repeats,
            *np.tile(np.repeat(columns, len(cycle), axis=1), self.repeats),
            slice_offsets=options.slice_offsets if options.scan_nslices > 1 else (),
            cutoff="Q2TIPS" if options.pulsed else None,
            encoding=self.encoding,
        )


def pass_duration(options: KineticOptions, blocks: np.ndarray, delays: np.ndarray) -> float:
    """How long one pass takes, given label blocks (delays, blocks)."""
    images = (blocks.shape[1] + 1) * options.scan_segments
    return float(
        images
        * (readout_time(options.pulsed, blocks.sum(), delays.sum()) + len(delays) * options.scan_readout)
    )


def make_protocol(options: KineticOptions, blocks: ArrayLike, delays: ArrayLike) -> Protocol:
    """As many passes as fit the scan time. ``blocks`` broadcasts to (delays, blocks of one label)."""
    delays = np.asarray(delays, float).round(_DECIMALS)
    blocks = np.broadcast_to(np.asarray(blocks, float).round(_DECIMALS), (len(delays), options.n_blocks))
    once = pass_duration(options, blocks, delays)
    repeats = math.floor(options.scan_duration / once + 1e-9)
    if not repeats:
        raise UsageError(
            f"One pass through these {len(delays)} delays takes {once:.4g} s, and --scan-duration is "
            f"{options.scan_duration:g}. Allow more time, or use fewer delays or shorter labels."
        )
    return Protocol(
        tuple(blocks.sum(axis=1).round(_DECIMALS).tolist()),
        tuple(delays.tolist()),
        repeats,
        round(repeats * once, _DECIMALS),
        hadamard_encoding(blocks[0]) if options.n_blocks > 1 else None,
    )


def label_blocks(options: PcaslOptions, lead: float) -> np.ndarray:
    """The blocks of one label, from the one duration that is free to vary."""
    if options.protocol not in ("hadamardt1", "hadamardfl"):
        return np.full(options.n_blocks, lead)
    # Each block leaves as much label at the readout as the one before it.
    blocks, yielded = [lead], -math.expm1(-lead / options.t1_blood)
    while len(blocks) < options.n_blocks:
        blocks.append(options.t1_blood * math.log1p(yielded * math.exp(-sum(blocks[1:]) / options.t1_blood)))
    rounded = np.maximum(np.round(np.array(blocks) / options.ld_step), 1) * options.ld_step
    return np.append(options.scan_lds[0], rounded[:-1]) if options.protocol == "hadamardfl" else rounded


def typed_blocks(options: KineticOptions) -> np.ndarray:
    """The label durations that the options give, as (1 or delays, blocks)."""
    durations = np.array(options.scan_lds)
    if options.n_blocks == 1:
        return durations[:, None]
    assert isinstance(options, PcaslOptions)
    free = options.protocol == "hadamardvar" and len(durations) > 1
    return (durations if free else label_blocks(options, durations[-1]))[None]


def typed_protocol(options: KineticOptions) -> Protocol | None:
    """The protocol that the options spell out, if they give its delays."""
    return make_protocol(options, typed_blocks(options), options.scan_plds) if options.scan_plds else None


def even_protocol(options: KineticOptions) -> Protocol | None:
    """The conventional reference: even steps over the allowed delays, as far as the scan time reaches."""
    blocks = typed_blocks(options)
    if options.reference_times:
        first, last, count = options.reference_times
        times = np.linspace(first, last, int(count))
        if options.pulsed:
            return make_protocol(options, blocks, times)
        durations = np.minimum(blocks.max(), times - options.pld_min)
        return make_protocol(options, durations[:, None], times - durations)
    count = len(blocks) if len(blocks) > 1 else options.counts[0]
    for last in np.arange(options.pld_max, options.pld_min - 1e-9, -0.1):
        delays = np.round(np.linspace(options.pld_min, last, count) / options.pld_step) * options.pld_step
        each = np.broadcast_to(blocks, (count, options.n_blocks))
        if pass_duration(options, each, delays) <= options.scan_duration:
            return make_protocol(options, blocks, delays)
    return None


def acquired_protocol(acquisition: Acquisition, options: KineticOptions) -> Protocol:
    """The protocol of a timing table. Where it lacks repetition times they follow from the readout time."""
    scan = acquisition.select(acquisition.indices(*PERFUSION_TYPES))
    per_cycle = len(scan.encoding.matrix) if scan.encoding else 2
    images = np.where(np.array(scan.volume_types) == "deltam", per_cycle, 1)
    totals: Counter[tuple[float, float]] = Counter()
    for duration, delay, count in zip(scan.durations, scan.delays, images.tolist(), strict=True):
        totals[duration, delay] += count
    cycles = {timing: count // per_cycle for timing, count in totals.items() if count >= per_cycle}
    if not cycles:
        raise InputError("No label volume has a control with the same timing, so there is nothing to score.")
    repeats = math.gcd(*cycles.values())
    durations, delays = zip(
        *(timing for timing, count in cycles.items() for _ in range(count // repeats)), strict=True
    )
    recorded = np.array(scan.repetition_times)
    each = np.where(recorded >= scan.times, recorded, scan.times + options.scan_readout)
    duration = round(float(each @ images) * options.scan_segments, _DECIMALS)
    groups = scan.measurement_groups()
    typical = (np.bincount(groups, each) / np.bincount(groups))[groups]
    by_timing = dict(zip(zip(scan.durations, scan.delays, strict=True), typical.tolist(), strict=True))
    repetition_times = tuple(by_timing[timing] for timing in zip(durations, delays, strict=True))
    return Protocol(durations, delays, repeats, duration, scan.encoding, repetition_times)
