"""Labeling schemes of a user's own, from Python and through an entry point."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
import pytest
from scipy.integrate import quad

from aslflow import InputError, UsageError
from aslflow.models import (
    Acquisition,
    Buxton,
    Constants,
    Dispersed,
    Labeling,
    VelocitySelective,
    register_labeling,
)
from aslflow.models.scan.labeling.catalogue import SCHEMES
from aslflow.models.scan.labeling.continuous import PseudoContinuous


@dataclass(frozen=True)
class HalfDecaying(PseudoContinuous):
    name = "HALF"
    input_decay = 0.5


def test_an_unknown_scheme_is_refused():
    with pytest.raises(InputError, match=r"'AccASL'.*PCASL, CASL, PASL, VSASL"):
        Acquisition("AccASL", ["deltam"], 1.0, 1.0)


def test_a_table_keeps_its_schemes_parameters_until_it_is_given_another_scheme():
    timing = Acquisition(VelocitySelective(presaturation_time=2.0), ["deltam"] * 2, 1.0, 0.2)
    assert timing.select([0]).scheme.presaturation_time == 2.0
    assert replace(timing, labeling="PASL").times.tolist() == [0.2, 0.2]


@pytest.mark.parametrize("model", [Buxton(), Dispersed(dispersion=1e-4)])
def test_kinetic_models_follow_the_schemes_arterial_input(model):
    timing = Acquisition(HalfDecaying(), ["deltam"] * 3, 1.0, [0.3, 0.8, 1.6])

    def convolution(time):
        def arriving(at):
            return np.exp(-(0.9 + 0.5 * (at - 0.9)) / 1.65) * np.exp(-(time - at) * (1 / 1.3 + 0.01 / 0.9))

        return 2 * 0.85 * 0.01 * quad(arriving, 0.9, min(time, 1.9))[0]

    expected = [convolution(time) for time in (1.3, 1.8, 2.6)]
    assert model.signal(timing, Constants(), cbf=60, att=0.9) == pytest.approx(expected, rel=1e-5)


def test_an_incomplete_scheme_or_a_taken_name_cannot_be_registered():
    class Unfinished(Labeling):
        name = "UNFINISHED"

    class Impostor(HalfDecaying):
        name = "pCASL"

    with pytest.raises(UsageError, match="Unfinished"):
        register_labeling(Unfinished)
    with pytest.raises(UsageError, match="pCASL"):
        register_labeling(Impostor)


@pytest.fixture
def with_plugin(checkout, tmp_path):
    """Run the command with a package installed that offers a scheme, a population, and a broken scheme."""
    site = tmp_path / "site"
    (metadata := site / "our_lab-1.0.dist-info").mkdir(parents=True)
    shutil.copy(checkout / "docs/examples/saturation_labeling.py", site)
    (site / "piglets.py").write_text(
        "from aslflow.models import Physiology\nPIGLET = Physiology(name='piglet')"
    )
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: our-lab\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "[aslflow.labeling]\nSATASL = saturation_labeling:SlabSaturation\nBROKEN = not_installed:Scheme\n"
        "[aslflow.populations]\npiglet = piglets:PIGLET\n"
    )
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    options = {
        "env": {**os.environ, "PYTHONPATH": path},
        "cwd": tmp_path,
        "capture_output": True,
        "text": True,
    }
    return lambda *words: subprocess.run([sys.executable, "-m", "aslflow", *words], **options)


def test_the_command_line_honours_entry_points(with_plugin, tmp_path):
    assert (
        with_plugin("simulate", "satasl", "bids", "--grid", "24", "24", "12", "--noise", "1e-4").returncode
        == 0
    )
    assert with_plugin("bids", "out", "participant", "--population", "piglet").returncode == 0
    found, truth = (
        nib.load(tmp_path / folder / "sub-01/perf/sub-01_cbf.nii.gz").get_fdata()
        for folder in ("out", "bids/derivatives/truth")
    )
    assert np.median(found[truth > 50] / truth[truth > 50]) == pytest.approx(1, abs=0.1)
    sidecar = json.loads((tmp_path / "out/sub-01/perf/sub-01_cbf.json").read_text())
    assert sidecar["LabelingScheme"] == {"Description": "slab-saturation"}
    assert sidecar["Constants"]["LabelingEfficiency"]["Value"] == 0.5
    assert sidecar["Population"]["Name"] == "piglet"

    protocol = tmp_path / "bids/sub-01/perf/sub-01_asl.json"
    protocol.write_text(protocol.read_text().replace("SATASL", "BROKEN"))
    checked = with_plugin("check", "bids")
    assert checked.returncode == 1 and "not_installed" in checked.stdout and "Traceback" not in checked.stderr


def test_only_schemes_that_use_the_consensus_formula_cite_it():
    citing = {scheme.name for scheme in SCHEMES.built_in if "Alsop 2015" in scheme.formula_source}
    assert citing == {"PCASL", "CASL", "PASL"}
    assert "Alsop" not in Labeling.formula_source  # which a user's scheme inherits
