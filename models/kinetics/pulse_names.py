"""The syntax of ``--slice-profile``.

This is apart from ``two_compartment_physics`` so that the command line can check it without importing NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...errors import UsageError
from ...options import parse_numbers

PULSES = ("hann", "hamming", "sinc", "gaussian")
_FLAG = "--slice-profile"
_DEFAULT_TIME_BANDWIDTH = 4.0


def parse_slice_profile(profile: str | Sequence[float]) -> tuple[str, tuple[float, ...]]:
    """Split a slice profile into a name and numbers, or raise ``UsageError``.

    Examples
    --------
    A keyword has no numbers, a pulse has its time-bandwidth product, and a list of flip angles has no name.

    >>> [parse_slice_profile(text) for text in ("auto", "hamming:2.7", "30,90,30")]
    [('auto', ()), ('hamming', (2.7,)), ('', (30.0, 90.0, 30.0))]
    """
    if isinstance(profile, str):
        name, _, product = (part.strip() for part in profile.lower().partition(":"))
        if name in ("auto", "none") and not product:
            return name, ()
        if name in PULSES:
            numbers = parse_numbers(product, _FLAG) if product else (_DEFAULT_TIME_BANDWIDTH,)
            if len(numbers) != 1 or not 1 <= numbers[0] <= 32:
                raise UsageError(
                    f"{_FLAG} is {profile!r}. After the colon, give one time-bandwidth product from 1 to 32."
                )
            return name, numbers
        try:
            numbers = parse_numbers(profile, _FLAG)
        except UsageError:
            numbers = ()
    else:
        numbers = tuple(map(float, profile))
    if len(numbers) < 3 or not all(0 <= number < math.inf for number in numbers) or not any(numbers):
        raise UsageError(
            f"{_FLAG} is {profile!r}, which is not a slice profile. Give auto (for a fit only), none, or a "
            f"pulse shape ({', '.join(PULSES)}) with an optional time-bandwidth product, as in hann:4. You "
            "can also list three or more non-negative flip angles at evenly spaced depths through the "
            "slice, as in 10,55,90,55,10."
        )
    return "", numbers
