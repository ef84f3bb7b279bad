"""Protocols of repeated delays, and their timing tables."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, UsageError
from ..scan.acquisition import PERFUSION_TYPES, Acquisition, readout_time
from ..scan.readout.encoding import Encoding, hadamard_encoding
from .kinetic_options import KineticOptions, PcaslOptions
from .pacing import fill_repetition_times, make_pace

SHORTEST_CUT_LABEL = 0.1
_USUAL_DELAY = 1.8  # for adults, and PASL's TI too (Alsop 2015)
_DECIMALS = 6


@dataclass(frozen=True)
class Protocol:
    """One pass through the delays, and how often it is repeated. Times are in seconds.

    Attributes
    ----------
    durations, delays, repetition_times
        One entry a label-control pair, or a cycle of ``encoding``: all its blocks, and the final delay.
    scan_duration
        Of all repeats.
    """

    durations: tuple[float, ...]
    delays: tuple[float, ...]
    repeats: int
    scan_duration: float
    encoding: Encoding | None
    repetition_times: tuple[float, ...]
    scan: Acquisition | None = None  # as acquired, if it has a Look-Locker train or several echoes

    @property
    def single_delay(self) -> bool:
        """Whether all its differences have the same timing, and a plain readout."""
        plain = self.encoding is None and self.scan is None
        return plain and len(set(zip(self.durations, self.delays, strict=True))) == 1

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
        """The timing table, with a row for each volume of each repeat, and one plain readout a label."""
        cycle = self.encoding.volume_types if self.encoding else ("label", "control")
        columns = np.array([self.durations, self.delays, self.repetition_times])
        return Acquisition(
            options.labeling,
            cycle * len(self.delays) * self.repeats,
            *np.tile(np.repeat(columns, len(cycle), axis=1), self.repeats),
            slice_offsets=options.slice_offsets if options.scan_nslices > 1 else (),
            cutoff="Q2TIPS" if options.pulsed else None,
            encoding=self.encoding,
            background_suppression=bool(options.scan_suppression),
        )


def make_protocol(options: KineticOptions, blocks: ArrayLike, delays: ArrayLike) -> Protocol:
    """As many passes as fit the scan time. ``blocks`` broadcasts to (delays, blocks of one label).

    A protocol that cannot keep to the options' limits is refused.
    """
    delays = np.asarray(delays, float).round(_DECIMALS)
    blocks = np.broadcast_to(np.asarray(blocks, float).round(_DECIMALS), (len(delays), options.n_blocks))
    labels = blocks.sum(axis=1).round(_DECIMALS)
    repetition_times = _repetition_times(options, labels, delays)
    once = float(repetition_times.sum()) * (options.n_blocks + 1) * options.scan_segments
    if not (repeats := math.floor(options.scan_duration / once + 1e-9)):
        reason = f"one pass through {len(delays)} delays takes at least {once:.4g} s"
        options.refuse("scan_duration", f"{reason}. Allow more time, or use fewer delays or shorter labels")
    return Protocol(
        tuple(labels.tolist()),
        tuple(delays.tolist()),
        repeats,
        round(repeats * once, _DECIMALS),
        hadamard_encoding(blocks[0]) if options.n_blocks > 1 else None,
        tuple(repetition_times.tolist()),
    )


def _repetition_times(options: KineticOptions, labels: np.ndarray, delays: np.ndarray) -> np.ndarray:
    if delays.min() < options.suppression_delay:
        reason = f"the pulses need a delay of {options.suppression_delay:g} s, and one is {delays.min():g} s"
        options.refuse("scan_suppression", reason)
    pace, found = make_pace(options), np.empty(len(delays))
    times = readout_time(options.pulsed, labels, delays)
    if math.isfinite(fill_repetition_times(pace, labels, times, found)):
        return found.round(_DECIMALS)
    if math.isinf(found.max()):
        options.refuse("max_duty_10s", f"one label alone lasts {labels.max():g} s. Use shorter labels")
    resting = found.max() > times.max() + pace.overhead + 1e-9
    what = "the label and the rest that limits its RF duty" if resting else "the label, delay and readout"
    options.refuse("scan_tr", f"{what} take {found.max():.5g} s. Raise it, or shorten them")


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
    """The conventional reference: even steps over the allowed delays, as far as the scan time reaches.

    For a single delay it is the usual one.
    """
    blocks, shortest = typed_blocks(options), options.shortest_delay
    if options.reference_times:
        first, last, count = options.reference_times
        times = np.linspace(first, last, int(count))
        if options.pulsed:
            return make_protocol(options, blocks, times)
        durations = np.minimum(blocks.max(), times - shortest)
        return make_protocol(options, durations[:, None], times - durations)
    count, choices = len(blocks) if len(blocks) > 1 else options.counts[0], [blocks]
    if isinstance(options, PcaslOptions) and options.n_blocks > 1:
        # The usual label duration is far too long for each of many blocks.
        choices += [label_blocks(options, options.scan_lds[-1] / part) for part in (2, 4, 8, 16)]
    longest = np.clip(_USUAL_DELAY, shortest, options.pld_max) if options.single_delay else options.pld_max
    for labels in choices:
        for last in np.arange(longest, shortest - 1e-9, -0.1):
            steps = np.linspace(last if options.single_delay else shortest, last, count)
            delays = np.round(steps / options.pld_step) * options.pld_step
            with suppress(UsageError):
                return make_protocol(options, labels, delays.clip(shortest, options.pld_max))
    return None


def acquired_protocol(acquisition: Acquisition, options: KineticOptions) -> Protocol:
    """The protocol of a timing table. A repetition time that is unknown or too short is made to fit."""
    scan = acquisition.select(acquisition.without_later_echoes().indices(*PERFUSION_TYPES))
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
    last_slice = scan.times + options.last_slice_time
    each = np.where(recorded >= last_slice - 1e-9, recorded, scan.times + make_pace(options).overhead)
    if (readouts := len(scan.look_locker) or 1) > 1:  # they share one repetition time
        each = np.maximum(each, each.max())
    duration = round(float(each @ images) * options.scan_segments / readouts, _DECIMALS)
    groups = scan.measurement_groups()
    typical = (np.bincount(groups, each) / np.bincount(groups))[groups].round(_DECIMALS)
    by_timing = dict(zip(zip(scan.durations, scan.delays, strict=True), typical.tolist(), strict=True))
    repetition_times = tuple(by_timing[timing] for timing in zip(durations, delays, strict=True))
    special = acquisition if acquisition.look_locker or acquisition.multi_echo else None
    return Protocol(durations, delays, repeats, duration, scan.encoding, repetition_times, special)
