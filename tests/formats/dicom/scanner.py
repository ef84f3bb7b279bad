"""Small DICOM series of a head with known blood flow, as each vendor stores them."""

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

GRID = (24, 24, 8)
CBF = 60.0
PERSON = {"PatientName": "Quill^Marta", "PatientID": "ZX90417", "PatientBirthDate": "19640229"}


def head(grid=GRID):
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    inside = axes[0] ** 2 / 0.7 + axes[1] ** 2 / 0.7 + axes[2] ** 2 / 1.3 < 1
    return inside * (10_000 + 1000 * axes[0] + 500 * axes[2])


def difference(delay, duration=1.8, efficiency=0.85):
    """As a share of M0, by the formula of Alsop 2015."""
    return CBF / 6000 / 0.9 * 2 * efficiency * 1.65 * np.exp(-delay / 1.65) * (1 - np.exp(-duration / 1.65))


def noisy(volumes, seed=0, sd=4.0):
    rng = np.random.default_rng(seed)
    return [np.abs(volume + rng.normal(0, sd, volume.shape)) for volume in volumes]


def pairs(delays, static=lambda delay: 1.0, first="label", **labeling):
    step = 1 if first == "label" else -1
    both = ([head() * (static(d) - difference(d, **labeling)), head() * static(d)][::step] for d in delays)
    return [volume for pair in both for volume in pair]


def write_series(folder, number, name, volumes, vendor, each=None, private=(), **tags):
    """One file a slice. ``each(file, volume, slice)`` adds what varies; ``private`` has (tag, VR, value)."""
    folder.mkdir(parents=True, exist_ok=True)
    tags = PERSON | {"StudyInstanceUID": "1.2.3.4", "MRAcquisitionType": "3D", "RepetitionTime": 4500} | tags
    uid, slices = generate_uid(entropy_srcs=[str((number, name, tags))]), volumes[0].shape[2]
    for index, volume in enumerate(volumes):
        for z in range(slices):
            file = Dataset()
            file.file_meta = FileMetaDataset()
            file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            file.SOPClassUID, file.SOPInstanceUID = MRImageStorage, f"{uid[:50]}.{index + 1}.{z + 1}"
            file.update(
                {
                    "Modality": "MR", "Manufacturer": vendor, "InstitutionName": "Elmstead Infirmary",
                    "StudyDate": "20240517", "StudyTime": "101500", "SeriesInstanceUID": uid,
                    "SeriesNumber": number, "SeriesDescription": name, "ProtocolName": name,
                    "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"], "ScanningSequence": "EP",
                    "MagneticFieldStrength": 3, "EchoTime": 12, "FlipAngle": 90, "PatientPosition": "HFS",
                    "InstanceNumber": index * slices + z + 1, "AcquisitionNumber": index + 1,
                    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [-80, -80, 12 * z],
                    "PixelSpacing": [7, 7], "SliceThickness": 12, "Rows": volume.shape[1],
                    "Columns": volume.shape[0], "SamplesPerPixel": 1,
                    "PhotometricInterpretation": "MONOCHROME2",
                    "BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 1, **tags,
                }
            )  # fmt: skip
            for element in private:
                file.add_new(*element)
            if each:
                each(file, index, z)
            file.PixelData = volume[:, ::-1, z].T.round().astype("<i2").tobytes()
            # Names in no order, as a scanner exports them.
            file.save_as(
                folder / f"{(file.InstanceNumber * 7919) % 10007:05}{uid[-6:]}", enforce_file_format=True
            )
    return folder


def siemens(folder, number, name, volumes, sequence, protocol=(), times=None, **tags):
    """``protocol`` goes into a CSA series header, as the text that the scanner keeps there."""
    entries = {"tSequenceFileName": f'""%{sequence}""', **dict(protocol)}
    lines = "".join(f"{key}\t = \t{value}\n" for key, value in entries.items())
    text = f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###\n".encode()
    text += b"\0" * (-len(text) % 4)

    def words(*numbers):
        return np.array(numbers, "<i4").tobytes()

    tag = b"MrPhoenixProtocol".ljust(64, b"\0") + words(1) + b"UN\0\0" + words(0, 1, 77)
    csa = b"SV10\4\3\2\1" + words(1, 77) + tag + words(len(text), len(text), 77, len(text)) + text
    private = [(0x00290010, "LO", "SIEMENS CSA HEADER"), (0x00291020, "OB", csa)]

    def clock(file, index, z):
        minutes, seconds = divmod(times[index] if times is not None else 4.5 * index, 60)
        file.AcquisitionTime = f"10{int(minutes):02}{seconds:09.6f}"

    return write_series(folder, number, name, volumes, "SIEMENS", clock, private, **tags)


def philips(folder, number, name, volumes, marks, scale=0.5, **tags):
    """``marks`` has each volume's (repeat, label type, phase, trigger time in ms)."""

    def mark(file, index, z):
        repeat, kind, phase, trigger = marks[index]
        file.AcquisitionNumber, file.TemporalPositionIdentifier = number // 100, repeat
        file.TriggerTime = trigger + 25 * z * (len({m[2] for m in marks}) > 1)
        for element in (
            (0x20011008, "IS", phase),
            (0x200510A0, "FL", 8.0 * (repeat - 1)),
            (0x20051429, "CS", kind),
        ):
            file.add_new(*element)

    private = [
        (0x20010010, "LO", "Philips Imaging DD 001"),
        (0x20050010, "LO", "Philips MR Imaging DD 001"),
        (0x20050014, "LO", "Philips MR Imaging DD 005"),
        (0x2005100E, "FL", scale),
    ]
    stored = [volume * scale for volume in volumes]
    return write_series(
        folder, number, name, stored, "Philips", mark, private, RescaleSlope=1.7, RescaleIntercept=0, **tags
    )


def ge(folder, number, name, differences, m0, sequence="3DASL", variables=(), excitations=3):
    """The tags of dcm2niix's notes on GE. Differences are stored times 32 and times the excitations."""

    def mark(file, index, z):
        labeled = index < len(differences)
        file.ImageType = (
            ["DERIVED", "PRIMARY", "ASL", "PERFUSION_ASL"] if labeled else ["ORIGINAL", "PRIMARY", "ASL"]
        )
        file.AcquisitionNumber, file.InversionTime = 1, 2025
        file.add_new(0x004310A3, "CS", "PSEUDOCONTINUOUS" if labeled else "CONTINUOUS")
        file.add_new(0x004310A4, "LO", f"3D {'pulsed ' * labeled}continuous ASL technique")

    private = [
        (0x00190010, "LO", "GEMS_ACQU_01"),
        (0x0019109E, "LO", sequence),
        *((0x001910AB + index, "DS", value) for index, value in enumerate(variables)),
        (0x00270010, "LO", "GEMS_IMAG_01"),
        (0x00271062, "FL", excitations),
        (0x00430010, "LO", "GEMS_PARM_01"),
        (0x004310A5, "IS", 1450),
    ]
    volumes = [*noisy([32 * excitations * volume for volume in differences], sd=200), *noisy([m0])]
    tags = {"NumberOfAverages": excitations, "RepetitionTime": 5900, "ScanningSequence": "RM"}
    return write_series(folder, number, name, volumes, "GE MEDICAL SYSTEMS", mark, private, **tags)
