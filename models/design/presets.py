"""The options of published PCASL and PASL designs."""

# A preset's reference may not fit once any of these is changed.
PACING = {"scan_duration", "scan_readout", "scan_segments", "scan_slicedt", "scan_tr", "scan_suppression"}
PACING |= {"max_duty_cycle", "max_duty_10s", "pld_min", "protocol"}
BLADT = {
    "optimize": "CBF",
    "fit_t1": True,
    "prior_cbf": (23.0, 5.0, 53.9, 11.0),
    "prior_att": (1.15, 0.3, 0.95, 0.3),
    "prior_t1": (0.89, 0.06, 1.45, 0.14),
    "scan_duration": 120.0,
    "scan_readout": 0.0,
    "scan_npld": 18,
    "scan_npld_max": 30,
    "optimize_ld": True,
    "ld_min": 0.8,
    "ld_step": 0.1,
    "shorten_labels": True,
    "pld_max": 5.0,
    "pld_step": 0.01,
    "reference_times": (0.5, 4.5, 24),
}
OWEN = {
    "log_cost": True,
    "prior_cbf": (100.0, 30.0),
    "prior_att": (0.8, 0.3),
    "t1_tissue": 1.3,
    "scan_duration": 252.0,
    "scan_segments": 2,
    "scan_npld": 28,
    "scan_npld_max": 44,
    "reference_times": (0.5, 3.0, 28),
}
