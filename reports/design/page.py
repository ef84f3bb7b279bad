"""design.html, and the designer page that shows the same results."""

from __future__ import annotations

from dataclasses import fields, replace
from math import isfinite
from typing import Any

from ...formats.design.protocols import FILES
from ...models.design.kinetic_options import KineticOptions, PcaslOptions
from ...models.design.options import PHYSIOLOGY, PRIOR, SCAN, SEARCH
from ...models.design.results import Design
from ..page import render
from . import figures, summary
from .wording import field_label, with_labels

_NOT_ON_THE_PAGE = ("reference_times", "init_gridsearch_npts")
_LEADING = ("protocol", "scan_had_size", "scan_duration", "scan_npld", "scan_plds", "scan_lds", "scan_tr",
            "optimize", "optimize_ld", "multi_ld", "cbf", "t1_tissue")  # fmt: skip


def _results(design: Design) -> dict[str, Any]:
    options, chosen = design.options, design.chosen
    context = {
        "design": design,
        "title": summary.title(design),
        "criterion": summary.criterion(design),
        "facts": summary.timing_facts(chosen),
        "comparison": summary.comparison(design),
        "command": options.command() + " --cost" * (not design.optimised),
    }
    if not isinstance(options, KineticOptions):
        return context | {"schedule": figures.schedule_chart(chosen)}
    measured = [key for key in options.parameters if any(isfinite(i.sds[key]) for i in design.assessments)]
    return context | {
        "measurements": summary.measurements(design),
        "timing": figures.timing_diagram(design),
        "sensitivities": {name: figures.sensitivity_chart(design, name) for name in measured},
        "strengths": summary.strengths(design),
        "ceiling": figures.SD_CEILING,
        "curves": figures.kinetic_charts(chosen, options),
    }


def design_page(design: Design) -> str:
    """The self-contained report."""
    return render("design.html", **_results(design))


def results_fragment(design: Design) -> str:
    """The report's sections, for the designer page."""
    worded = replace(design, notes=tuple(map(with_labels, design.notes)))
    return render("design_results.html", **_results(worded))


def designer_page() -> str:
    """The form, with a tab for each group of options."""
    defaults = {item.name: item.default for item in fields(PcaslOptions)}
    specification = PcaslOptions.specification()
    seed_last = sorted(specification, key="random_seed".__eq__)
    names = [*_LEADING, *(name for name in seed_last if name not in (*_LEADING, *_NOT_ON_THE_PAGE))]
    tabs = {
        group: [
            (name, specification[name], defaults[name], *field_label(name))
            for name in names
            if specification[name].group == group
        ]
        for group in (SCAN, SEARCH, PRIOR, PHYSIOLOGY)
    }
    return render("designer.html", tabs=tabs, choice_names=summary.PROTOCOL_NAMES, files=FILES)
