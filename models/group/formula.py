"""Parse a model formula, such as ``group * session + age``, into terms.

formulaic expands the operators. Its evaluator, which would run Python, is never called: each factor is
matched against a short list of transforms, and ``variables.py`` computes their values.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import combinations
from typing import NoReturn

from ...errors import UsageError

TRANSFORMS = ("C", "numeric", "log", "square", "within", "between", "regional")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_FACTOR = re.compile(
    rf"I\(\s*(?P<squared>{_NAME})\s*(?:\*\*|\^)\s*2\s*\)"
    rf"|(?P<transform>\w+)\s*\(\s*(?P<column>{_NAME})\s*(?:,\s*ref\s*=\s*(?P<reference>[^(),]+?)\s*)?\)"
    rf"|(?P<plain>{_NAME})"
)
_RANDOM_TERM = re.compile(r"(?:^|\+)\s*\(([^|()]*)\|\s*(\w+)\s*\)")
_PERSON = ("participant_id", "participant", "subject")
# What may remain once each factor has been replaced by a placeholder.
_OPERATORS_ONLY = re.compile(r"(?:v\d+\b|(?:\*\*|\^)\s*[23]\b|1\b|\*(?!\*)|[\s+:()-])+")
_MAX_FACTORS = 30
_MAX_PRODUCTS = 10  # the number of terms doubles with each


@dataclass(frozen=True)
class Factor:
    """A column as a formula names it. ``reference`` is the level that ``C(column, ref=LEVEL)`` asks for."""

    column: str
    transform: str = ""
    reference: str | None = None


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes
    ----------
    terms
        The factors of each main effect and interaction, without the intercept.
    random_slopes
        The factors before the bar in ``(1 + days | participant_id)``. Empty for a random intercept alone, and
        None if the formula has no random term.
    """

    terms: tuple[tuple[Factor, ...], ...]
    random_slopes: tuple[Factor, ...] | None = None


def parse_formula(text: str) -> Formula:
    """Parse the right-hand side of a formula in the notation of R's lme4, or raise a ``UsageError``."""
    fixed = text.strip().removeprefix("~")
    if "~" in fixed:
        _refuse(text, "has a left-hand side. Give only the terms after the ~, and the outcome as --measure")
    random_terms = _RANDOM_TERM.findall(fixed)
    if len(random_terms) > 1 or any(unit.lower() not in _PERSON for _, unit in random_terms):
        _refuse(text, "may have one random term, for participant_id. Give a site as an ordinary term")
    terms = _expand(text, _RANDOM_TERM.sub("", fixed))
    if not terms:
        _refuse(text, "has no term to test. Name at least one column")
    present = {frozenset(term) for term in terms}
    for term in terms:
        if len(term) > 1 and not present >= set(map(frozenset, combinations(term, len(term) - 1))):
            columns = [factor.column for factor in term]
            _refuse(text, f"has {':'.join(columns)} without its parts. Write {' * '.join(columns)}")
    if not random_terms:
        return Formula(terms)
    slopes = _expand(text, random_terms[0][0])
    if any(len(term) > 1 or term not in terms for term in slopes):
        _refuse(text, "has a random slope that is not one of its main effects. Add it as a main effect")
    return Formula(terms, tuple(factor for (factor,) in slopes))


def parse_factor(text: str) -> Factor:
    """Parse one name of ``--covariates``. Anything but a known transform is taken as a column's name."""
    match = _FACTOR.fullmatch(text.strip())
    return _factor(match) if match and match["transform"] in (None, *TRANSFORMS) else Factor(text)


def _factor(match: re.Match[str]) -> Factor:
    column = (match["squared"] or match["column"] or match["plain"]).strip("`")
    transform = "square" if match["squared"] else match["transform"] or ""
    return Factor(column, transform, match["reference"] and match["reference"].strip("'\""))


def _expand(formula: str, part: str) -> tuple[tuple[Factor, ...], ...]:
    """Expand the operators in a part of a formula. Return its terms, with the main effects first."""
    import formulaic
    from formulaic.errors import FormulaicError

    factors: dict[Factor, int] = {}

    def placeholder(match: re.Match[str]) -> str:
        factor = _factor(match)
        if factor.transform not in ("", *TRANSFORMS) or (factor.reference and factor.transform != "C"):
            _refuse(formula, f"uses {match[0]}. The only transforms are {', '.join(TRANSFORMS)}")
        return f" v{factors.setdefault(factor, len(factors))} "

    operators = _FACTOR.sub(placeholder, part)
    advice = (
        "is not a formula. Join the names of columns with +, * and :, as in group * session + age. Put a "
        f"name with spaces between backticks. The only transforms are {', '.join(TRANSFORMS)}"
    )
    if not _OPERATORS_ONLY.fullmatch(operators) or re.search(r"[\d)]\s*\(", operators):
        _refuse(formula, advice)
    if len(factors) > _MAX_FACTORS or len(re.findall(r"[*^]", operators)) > _MAX_PRODUCTS:
        _refuse(formula, "has too many terms. Use fewer columns or interactions")
    try:
        parsed = [[factor.expr for factor in term.factors] for term in formulaic.Formula(operators)]
    except (FormulaicError, ValueError, TypeError):
        _refuse(formula, advice)
    if ["1"] not in parsed:
        _refuse(formula, "removes the intercept, which every model needs")
    by_name = {f"v{number}": factor for factor, number in factors.items()}
    terms = (tuple(by_name[name] for name in names if name in by_name) for names in parsed)
    return tuple(dict.fromkeys(filter(None, terms)))


def _refuse(formula: str, reason: str) -> NoReturn:
    raise UsageError(f"--model {formula!r} {reason}.") from None
