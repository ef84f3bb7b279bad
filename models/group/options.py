"""The options of the group level."""

from __future__ import annotations

from dataclasses import dataclass

from ...options import Options, option

GROUP = "group level"
GRADES = ("good", "doubtful", "poor")


@dataclass(frozen=True, kw_only=True)
class GroupOptions(Options):
    """What the group level does. Each field has the meaning of the command-line option of that name.

    Attributes
    ----------
    contrast
        Each is ``COLUMN:A-B`` for A minus B, or ``COLUMN`` for the slope on a column of numbers.
    measure
        With None, ``cbf_gm`` if every run has it, and otherwise ``cbf``.

    Examples
    --------
    >>> GroupOptions(contrast=["group:patient-control"], covariates=["age"]).correction
    'fdr'
    """

    exclude: tuple[str, ...] = option(
        (), GROUP, str, "runs to leave out, as sub-03 or sub-03_ses-b", metavar="NAME", many=True
    )
    min_grade: str = option("poor", GROUP, str, "leave out runs of a worse grade", choices=GRADES)
    group_by: tuple[str, ...] = option(
        (), GROUP, str, "mean maps for each value of these columns", metavar="COLUMN", many=True
    )
    contrast: tuple[str, ...] = option(
        (), GROUP, str, "as group:patient-control, session:post-pre or age", metavar="SPEC", many=True
    )
    covariates: tuple[str, ...] = option(
        (), GROUP, str, "columns to adjust the contrasts for", metavar="COLUMN", many=True
    )
    measure: str | None = option(
        None, GROUP, str, "the regional value to test (default: cbf_gm, else cbf)", metavar="COLUMN"
    )
    correction: str = option(
        "fdr", GROUP, str, "for many tests (default: fdr)", choices=("fdr", "permutation")
    )
    permutations: int = option(5000, GROUP, int, "how many (default: 5000)", (100, 1_000_000))
    alpha: float = option(0.05, GROUP, float, "the corrected error rate (default: 0.05)", (1e-6, 0.5))
    group_smoothing: float = option(
        0.0, GROUP, float, "FWHM before voxels are tested (default: 0)", (0, 30), "mm", metavar="MM"
    )
