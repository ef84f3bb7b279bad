"""PCASL designs beside oxasl_optpcasl 0.0.4: the same costs, and a better and faster search."""

from __future__ import annotations

import argparse
import io
from dataclasses import replace
from typing import Any

import harness
import numpy as np
from oxasl_optpcasl import cost, kinetic_model, optimize, scan, structures

from aslflow.models.design.designer import find_design
from aslflow.models.design.kinetic_options import PcaslOptions
from aslflow.models.design.results import DesignRequest

# Options, and the PLDs that the tool's manual or the tool itself gives for them.
SHORT = {"scan_lds": 1.4}
LATE = {"att_start": 1.0, "att_end": 2.0, "att_taper": 0.1}
CASES: dict[str, tuple[dict[str, Any], str]] = {
    "LD 1.4": (SHORT, ".2 .7 .725 1.55 1.875 2.075"),
    "LD 1.4, 8 PLDs": ({**SHORT, "scan_npld": 8}, ".2 .7 .7 .725 1.5 1.775 1.95 2.1"),
    "LD 1.4, CBF": ({**SHORT, "optimize": "CBF"}, ".2 1.175 1.8 2.025 2.1 2.1"),
    "LD 1.4, ATT 1-2 s": ({**SHORT, **LATE}, ".6 .6 .6 1.575 1.8 2.025"),
    "LD 1.4, fine grid": ({**SHORT, "pld_max": 5.0, "pld_step": 0.01}, ".2 .7 .71 1.54 1.87 2.08"),
    "LD 1.4, 500 s": ({**SHORT, "scan_duration": 500.0, "scan_readout": 0.75}, ".2 .7 .7 .925 1.8 2.0"),
    "Default": ({}, ".2 .3 1.125 1.575 1.85 2.125"),
    "8 PLDs": ({"scan_npld": 8}, ".2 .3 .325 1.175 1.5 1.75 1.925 2.1"),
    "CBF": ({"optimize": "CBF"}, ".2 1.25 1.675 1.925 2.1 2.125"),
    "10 slices": ({"scan_nslices": 10, "scan_slicedt": 0.0452}, ".1 .3 .95 1.425 1.7 2.0"),
}  # fmt: skip
FURTHER: dict[str, dict[str, Any]] = {
    "ATT": {"optimize": "ATT"},
    "One optimised LD, 3 PLDs": {"optimize_ld": True, "scan_npld": 3},
    "An LD for each PLD": {"optimize_ld": True, "multi_ld": True},
    **{
        name: {"protocol": name, "scan_npld": 1, "scan_lds": (1.8, 0.4) if name == "hadamardfl" else 0.4}
        for name in ("hadamard", "hadamardt1", "hadamardvar", "hadamardfl")
    },
}


def tool(options: PcaslOptions) -> tuple[Any, Any]:
    """Return oxasl_optpcasl's protocol and criterion for our options."""
    timing = structures.ScanParams(
        options.scan_duration,
        options.counts[0],
        options.scan_nslices,
        options.scan_slicedt,
        options.scan_readout,
        list(options.scan_lds),
        options.scan_noise,
    )
    protocol = scan.get_protocol(options)(
        kinetic_model.BuxtonPcasl(structures.PhysParams()),
        timing,
        structures.ATTDist(*options.att_range, options.att_step, options.att_taper),
        structures.Limits(options.pld_min, options.pld_max, options.pld_step),
        structures.Limits(options.ld_min, options.ld_max, options.ld_step),
    )
    return protocol, {"both": cost.DOptimalCost, "CBF": cost.CBFCost, "ATT": cost.ATTCost}[options.optimize]()


def tool_search(options: PcaslOptions) -> float:
    """Return the cost that oxasl_optpcasl reaches, with the factor that its joint Hadamard cost lacks."""
    np.random.seed(0)
    protocol, criterion = tool(options)
    found = optimize.Optimizer(protocol, criterion, io.StringIO()).optimize(protocol.initial_params())
    return found["best_cost"] / ((options.n_blocks + 1) / 2)


def searches(name: str, options: PcaslOptions) -> list[Any]:
    """Run both searches, and return a table row with their costs and CPU seconds."""
    theirs_s, theirs = harness.cpu_seconds(lambda: tool_search(options))
    ours_s, design = harness.cpu_seconds(lambda: find_design(DesignRequest(options)))
    return [name, f"{theirs:.6g}", f"{design.chosen.cost:.6g}", theirs_s, ours_s]


def main() -> None:
    """Print the table of the ten reference cases, and then further kinds of protocol."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    find_design(DesignRequest(PcaslOptions()))  # compiles
    rows = []
    for name, (values, text) in CASES.items():
        options, delays = PcaslOptions(**values), tuple(map(float, text.split()))
        protocol, criterion = tool(options)
        scored = find_design(DesignRequest(replace(options, scan_plds=delays), score_only=True)).chosen.cost
        difference = abs(scored / protocol.cost(np.array(delays), criterion) - 1)
        rows.append([*searches(name, options), f"{difference:.0e}"])
    header = ["Case", "Its cost", "Our cost", "Its CPU s", "Our CPU s"]
    harness.print_table([*header, "Relative difference of --cost"], rows)
    speedup = sum(row[3] for row in rows) / sum(row[4] for row in rows)
    print(f"{speedup:.0f} times faster over these cases (limit: at least 10).\n")
    harness.print_table(header, [searches(name, PcaslOptions(**values)) for name, values in FURTHER.items()])


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
