"""Determining each volume's type and delay, and checking them against the images whatever their source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from ...messages import Message
from ...models.preprocessing import brightness, volume_order
from ...models.scan.acquisition import PERFUSION_TYPES
from .values import IMAGES, Reading, Value

_TIMES = ("PostLabelingDelay", "LabelingDuration")


@dataclass
class Ordering:
    """Completes a ``reading`` with a type, a delay and a labeling duration for each volume.

    ``levels`` is from ``slice_levels``. With ``trust``, an order that the images contradict gives a warning.
    """

    reading: Reading
    levels: np.ndarray
    trust: bool = False

    def settle(self) -> None:
        """Fill in the types and times, or record a question or a problem where the order is unknown."""
        if (types := self._types()) is None:
            return
        if self.reading.get("TimeEncodedMatrixSize") or self.reading.get("TimeEncodedMatrix"):
            return
        self._check_sign(types)
        self._expand_times(types)

    def _contradict(self, text: str) -> None:
        if self.trust:
            self.reading.warnings.append(Message("import-order-contradicted", text))
        else:
            self.reading.problems.append(f"{text} If you are sure of the order, add --trust-order.")

    def _types(self) -> list[str] | None:
        """Return each volume's type, from the user, the headers or the images; None if that fails."""
        reading, count = self.reading, len(self.levels)
        given = reading.get("VolumeTypes")
        if given is None:
            types = None if reading.subtracted or reading.get("LookLocker") else self._types_from_images()
        elif len(given) > count:
            reading.problems.append(
                f"VolumeTypes has {len(given)} entries, but the series has only {count} volumes. Shorten "
                "the list."
            )
            return None
        else:
            types = _repeated_to_length(given, count)
            reading.values["VolumeTypes"] = Value(types, reading.values["VolumeTypes"].origin)
        if types is None:
            reading.ask(
                "VolumeTypes", f"Neither the headers nor the images show the types of the {count} volumes"
            )
        elif "deltam" not in types and "cbf" not in types and not {"label", "control"} <= set(types):
            reading.problems.append(
                "The series has no label-control pair and no difference image. Correct VolumeTypes or, if "
                "it is not ASL, set its Role."
            )
            return None
        return types

    def _types_from_images(self) -> list[str] | None:
        """Infer the types from brightness: M0 exceeds the other volumes, and controls exceed labels.

        The sequence's known layout is used where the images are not decisive. Returns None if neither is.
        """
        reading, totals = self.reading, self.levels.sum(axis=1)
        delays = len(reading.numbers("PostLabelingDelay"))
        period = 2 * delays if 1 < delays <= len(totals) // 2 and not reading.get("Repeats") else 2
        lead, trail = brightness.count_bright_ends(totals, period)
        # Repeats of M0 are alike. Volumes that go on brightening are later delays, or M0 at other TRs.
        ends = totals[len(reading.leading) : lead] if lead else totals[len(totals) - trail :]
        if len(ends) and brightness.is_brighter_than_rest(np.array([ends.max(), ends.min()]), [0]):
            return None
        head, origins = ["m0scan"] * lead, [f"{IMAGES} (M0)"] if lead or trail else []
        # Without suppression an M0 is hardly brighter than the rest, but it is never darker.
        if reading.leading and (lead or (len(reading.leading) == 1 and totals[0] >= 0.98 * totals[1:].max())):
            head, origins = (
                [*reading.leading, *head[len(reading.leading) :]],
                [f"the sequence and {IMAGES} (M0)"],
            )
        count = len(totals) - len(head) - trail
        if count < 2:
            return None
        pairs = totals[len(head) : len(head) + count // 2 * 2].reshape(-1, 2)
        first = {1: "label", -1: "control", 0: None}[brightness.perfusion_sign(*pairs.T)]
        # An odd volume may be the start of an unfinished pair, or an M0 or dummy that went unnoticed.
        if count % 2 and not (head and first and first == reading.first):
            return None
        if first and reading.first in (None, first):
            evidence = f"the sequence and {IMAGES}" if reading.first else IMAGES
            origins.append(f"{evidence} ({first} first)")
        elif first:
            origins.append(f"{IMAGES} ({first} first)")
            reading.warnings.append(
                Message(
                    "import-order-unusual",
                    f"This sequence normally starts with a {reading.first}, but the images show a {first} "
                    "first. The order in the images was used. Check that no volume is missing.",
                )
            )
        elif reading.first:
            first = reading.first
            origins.append(f"the sequence ({first} first)")
        else:
            return None
        pair = ["label", "control"] if first == "label" else ["control", "label"]
        types = [*head, *islice(cycle(pair), count), *["m0scan"] * trail]
        reading.offer("VolumeTypes", types, "; ".join(origins))
        return types

    def _check_sign(self, types: Sequence[str]) -> None:
        """Check on the images that no M0 is listed as a label or control, and that controls are brighter."""
        labels, controls = _pairs(types)
        if not len(labels):
            return
        totals = self.levels.sum(axis=1)
        stray = [v for v in (0, len(types) - 1) if types[v] in ("label", "control")]
        labeled = np.flatnonzero(np.isin(types, ("label", "control")))
        # The first readout of a Look-Locker train outshines the rest too.
        if (
            len(labeled) > 3
            and not self.reading.get("LookLocker")
            and any(
                brightness.is_brighter_than_rest(totals[labeled], [labeled.tolist().index(v)]) for v in stray
            )
        ):
            self._contradict(
                "The first or last volume is listed as a label or control, but is far brighter than the "
                "others, like an M0. Correct VolumeTypes."
            )
        elif (sign := brightness.perfusion_sign(totals[labels], totals[controls])) < 0:
            self._contradict(
                "The labels are brighter than the controls, so the two are swapped. Correct their order "
                "with --set VolumeTypes."
            )
        elif sign == 0:
            self.reading.notes.append(
                Message(
                    "import-order-unchecked",
                    "The perfusion signal is too weak to confirm from the images which volumes are labels, "
                    "so the stated order was used unchecked.",
                )
            )

    def _expand_times(self, types: Sequence[str]) -> None:
        """Expand the delays and durations to one per volume, and check that repeats of a delay look alike."""
        reading = self.reading
        labels, controls = _pairs(types)
        if len(labels):
            members = np.column_stack([labels, controls])
            static, differences = (
                self.levels[members].mean(axis=1),
                self.levels[controls] - self.levels[labels],
            )
        else:
            members = np.flatnonzero(np.array(types) == "deltam")[:, None]
            static, differences = None, self.levels[members[:, 0]]
        labeled = np.isin(types, PERFUSION_TYPES)
        lists = {key: values for key in _TIMES if (values := reading.numbers(key))}
        short = {len(v) for v in lists.values()} - {1, len(types), labeled.sum(), len(members)}
        if len(short) > 1 or max(short, default=0) > len(members):
            found = " and ".join(f"{key} has {len(values)}" for key, values in lists.items())
            reading.problems.append(
                f"{found} values, for {len(members)} measurements in {len(types)} volumes. Give a single "
                "value, or one per delay, per pair or per volume."
            )
            return
        # A first volume that was split off as M0 leaves every pair in its place.
        in_place = not reading.lost or (reading.lost == [1] and len(types) == members.size)
        if short and not in_place:
            reading.problems.append(
                f"Acquisition {reading.lost[0]} is missing, so the delays cannot be matched to volumes by "
                "position. Export the series again with all its files, or give one delay per volume."
            )
            return
        indices = self._delay_indices(short.pop(), static, differences) if short else np.arange(len(members))
        if indices is None or not lists or not len(members):
            return
        for key, values in lists.items():
            column = np.zeros(len(types))
            if len(values) in (1, len(types)):
                column[:] = values
            elif len(values) == labeled.sum():
                column[labeled] = values
            else:
                column[labeled] = np.array(values)[indices[-1]]  # for a last volume without its partner
                column[members] = np.array(values)[indices, None]
            reading.values[key] = Value((column * labeled).tolist(), reading.values[key].origin)
        if static is not None and "PostLabelingDelay" in lists:
            timing = np.column_stack([np.array(reading.get(key))[members[:, 0]] for key in lists])
            groups = np.unique(timing, axis=0, return_inverse=True)[1].ravel()
            if volume_order.repeats_differ(static.sum(axis=1), groups):
                self._contradict(
                    "Volumes that should share a delay differ in brightness, so the series has other "
                    "delays, or has them in another order. Check PostLabelingDelay and DelayOrder."
                )

    def _delay_indices(
        self, count: int, static: np.ndarray | None, differences: np.ndarray
    ) -> np.ndarray | None:
        """Return the index of each measurement's delay among ``count``, or None if the order is unknown.

        ``static`` and ``differences`` are each measurement's mean and control-minus-label signal by slice.
        """
        reading, total = self.reading, len(differences)
        stated, repeats = reading.get("DelayOrder"), [int(n) for n in reading.numbers("Repeats")]
        repeats = repeats * count if len(repeats) == 1 else repeats
        if repeats and (len(repeats), sum(repeats)) != (count, total):
            reading.problems.append(
                f"Repeats has {len(repeats)} numbers that add up to {sum(repeats)}, but there are {count} "
                f"delays and {total} measurements. Give the number of measurements at each delay."
            )
            return None
        even = repeats or [len(range(first, total, count)) for first in range(count)]
        orders = {
            name: volume_order.delay_indices(name, even)
            for name in (volume_order.CYCLED, volume_order.GROUPED)
        }
        shown = volume_order.likeliest_order(orders, static, differences)
        if stated and shown and stated != shown:
            self._contradict(
                f"DelayOrder is {stated}, but the images show that the delays are {shown}. Correct "
                "DelayOrder."
            )
        if not (chosen := stated or shown):
            reading.ask("DelayOrder", f"The images do not show the order of the {count} delays")
            return None
        if chosen == volume_order.GROUPED and not repeats and (total % count or reading.cut_short):
            uneven = f"The {total} measurements do not divide evenly among {count} delays"
            reading.ask(
                "Repeats",
                "The series has fewer volumes than its protocol specifies" if reading.cut_short else uneven,
            )
            return None
        reading.offer("DelayOrder", chosen, IMAGES)
        return orders[chosen]


def _pairs(types: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    labels, controls = (np.flatnonzero(np.array(types) == kind) for kind in ("label", "control"))
    return labels[: len(controls)], controls[: len(labels)]


def _repeated_to_length(given: Sequence[str], count: int) -> list[str]:
    """Extend a list of types to ``count``, by repeating its labels and controls, or its differences."""
    inner = [index for index, kind in enumerate(given) if kind in PERFUSION_TYPES] or [0, len(given) - 1]
    head, body, tail = given[: inner[0]], given[inner[0] : inner[-1] + 1], given[inner[-1] + 1 :]
    return [*head, *islice(cycle(body), count - len(head) - len(tail)), *tail]
