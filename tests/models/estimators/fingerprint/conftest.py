"""A short schedule, its networks, and a phantom for them."""

from types import SimpleNamespace

import numpy as np
import pytest

from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.fingerprint.schedule import default_schedule
from aslflow.models.estimators.fingerprint.training import train_networks
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.scan.constants import Constants


@pytest.fixture(scope="session")
def networks():
    return train_networks(
        default_schedule(240, 240, seed=3, slice_offsets=(0.0, 0.12)), samples=60_000, noise=0.004
    )


@pytest.fixture
def phantom(networks):
    """Two slices of striped grey and white matter, and a lesion that only its CBF gives away."""
    x, y, _ = np.indices((24, 24, 2)).reshape(3, -1)
    grey = np.clip(0.5 + np.sin(x / 2), 0, 1)
    lesion = np.hypot(x - 15, y - 12) <= 3.5
    truth = {
        "cbf": (20 + 40 * grey) * np.where(lesion, 0.3, 1),
        "att": 1.4 - 0.4 * grey + 0.01 * y,
        "abv": 0.003 + 0.008 * grey,
        "mtrate": 0.022 - 0.012 * grey,
        "T1map": 0.9 + 0.5 * grey,
        "flip": 80 + 0.4 * y,
    }
    mask, timing = np.ones((24, 24, 2), bool), networks.schedule

    def scan(noise=0.004, gain=1.0, m0=700.0):
        parameters = np.column_stack([truth[name] for name in PARAMETERS])
        series = FingerprintModel(timing).signals(parameters, timing.voxel_offsets(mask)) * gain
        series += noise * np.random.default_rng(0).standard_normal(series.shape)
        return FitInput(
            mask=mask, constants=Constants(), series=(m0 * series).astype("f4"), series_timing=timing
        )

    def rmse(estimate, name):
        return np.sqrt(np.mean((estimate.maps[name] - truth[name]) ** 2))

    return SimpleNamespace(truth=truth, lesion=lesion, scan=scan, rmse=rmse)
