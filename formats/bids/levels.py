"""Recognise the spellings of one level of a categorical column.

Spellings that certainly mean the same are joined. Those that only resemble each other are reported.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from difflib import SequenceMatcher
from itertools import combinations

from ..io.cells import parse_number

# BIDS lists these abbreviations for its columns sex and handedness.
_ABBREVIATIONS = {
    "sex|gender": {"m": "male", "f": "female", "o": "other"},
    "hand(edness)?": {"l": "left", "r": "right", "a": "ambidextrous"},
}
_NUMBERING = re.compile(r"[\d+]+(?![a-z]+$)")  # a digit inside a word is a typing error
_MIN_SIMILARITY = 0.75  # difflib's ratio; one wrong letter in four gives this
_MAX_LEVELS_COMPARED = 100  # a column with more holds free text or identifiers


class Levels:
    """The levels of one column, each under its declared spelling or else its commonest.

    Parameters
    ----------
    column
        The column's name.
    cells
        Its filled cells.
    declared
        The ``Levels`` of its sidecar, each with its description. A cell may hold either.
    """

    def __init__(self, column: str, cells: Iterable[str], declared: Mapping[str, str]) -> None:
        self.declared = dict(declared)
        self._long_forms = next(
            (forms for names, forms in _ABBREVIATIONS.items() if re.fullmatch(names, column, re.I)), {}
        )
        self._by_key: dict[str, str] = {}
        descriptions = Counter(map(self._key, declared.values()))
        spellings = [(level, level) for level in declared]
        spellings += [(text, level) for level, text in declared.items() if descriptions[self._key(text)] == 1]
        spellings += [(text, text) for text, _ in Counter(sorted(cells)).most_common()]
        for text, level in spellings:
            self._by_key.setdefault(self._key(text), level)

    def resolve(self, text: str) -> str:
        """Return the level that a text means, or the text itself if it means none."""
        return text if text in self.declared else self._by_key.get(self._key(text), text)

    def _key(self, text: str) -> str:
        """Reduce a spelling to what all spellings of its level share."""
        if self.declared and (number := parse_number(text)) is not None:
            return repr(number)  # a spreadsheet writes the code 01 as 1, and pandas writes 1 as 1.0
        if re.fullmatch(r"([a-z])\1", text, re.I):
            return text  # the genotypes AA, Aa and aa differ
        plain = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        key = re.sub(r"(?<=[^\W\d])[\s_-]+(?=\w)|(?<=\d)[\s_]+(?=[^\W\d])", "", plain)
        return self._long_forms.get(key, key)


def similar_levels(counts: Mapping[str, int]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of levels of which one may be a misspelling or abbreviation of the other, rarer first.

    ``counts`` gives the number of cells that hold each level.
    """
    if len(counts) <= _MAX_LEVELS_COMPARED:
        for rarer, commoner in combinations(sorted(counts, key=lambda level: (counts[level], level)), 2):
            if _resemble(*sorted((rarer.casefold(), commoner.casefold()), key=len)):
                yield rarer, commoner


def _resemble(short: str, long: str) -> bool:
    """Return whether two lower-case words may be the same one."""
    if short == long or _NUMBERING.findall(short) != _NUMBERING.findall(long):
        return False  # site1 and site2
    if long.endswith(short) and len(long) > len(short) + 1:
        return False  # male and female, smoker and nonsmoker
    if len(short) == len(long) and short[:-1] == long[:-1] and re.search(r"(^|[\W_]|site|group).$", short):
        return False  # site A and site B
    letters = iter(long)
    is_abbreviation = short[0] == long[0] and len(long) > 2 and all(letter in letters for letter in short)
    is_transposed = len(short) > 2 and short[0] == long[0] and sorted(short) == sorted(long)
    return is_abbreviation or is_transposed or SequenceMatcher(None, short, long).ratio() >= _MIN_SIMILARITY
