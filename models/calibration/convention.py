"""The conventions for the M0 of arterial blood, which scale CBF and arterial volume.

The consensus (Alsop 2015) divides the M0 of tissue by the partition coefficient. The two-compartment model
(Lahiri 2020) does not, so its CBF is higher by the inverse of that coefficient.
"""

BLOOD_M0_CONSENSUS = "tissue M0 / partition coefficient"
BLOOD_M0_AS_TISSUE = "tissue M0"
BLOOD_M0_UNKNOWN = "unknown"  # of a CBF map that the scanner computed
