"""What a methods paragraph may cite, by "Author year"."""

from types import MappingProxyType

REFERENCES = MappingProxyType(
    {
        "Alsop 2015": "Alsop DC, Detre JA, Golay X, et al. Magn Reson Med 2015;73:102-116.",
        "Andersson 2003": "Andersson JLR, Skare S, Ashburner J. NeuroImage 2003;20:870-888.",
        "Ashburner and Friston 1999": "Ashburner J, Friston KJ. Hum Brain Mapp 1999;7:254-266.",
        "Asllani 2008": "Asllani I, Borogovac A, Brown TR. Magn Reson Med 2008;60:1362-1371.",
        "Bladt 2020": "Bladt P, den Dekker AJ, Clement P, Achten E, Sijbers J. NMR Biomed 2020;33:e4182.",
        "Buxton 1998": "Buxton RB, Frank LR, Wong EC, et al. Magn Reson Med 1998;40:383-396.",
        "Dolui 2024": "Dolui S, Wang Z, Wolf RL, et al. J Magn Reson Imaging 2024;60:2497-2508.",
        "Fonov 2011": "Fonov V, Evans AC, Botteron K, et al. NeuroImage 2011;54:313-327.",
        "Glasser 2013": "Glasser MF, Sotiropoulos SN, Wilson JA, et al. NeuroImage 2013;80:105-124.",
        "Gorgolewski 2011": "Gorgolewski K, Burns CD, Madison C, et al. Front Neuroinform 2011;5:13.",
        "Johnson 2007": "Johnson WE, Li C, Rabinovic A. Biostatistics 2007;8:118-127.",
        "Lahiri 2020": "Lahiri A, Fessler JA, Hernandez-Garcia L. Magn Reson Med 2020; arXiv:1905.06474.",
        "Lu 2004": "Lu H, Clingman C, Golay X, van Zijl PCM. Magn Reson Med 2004;52:679-682.",
        "Qin 2022": "Qin Q, Alsop DC, Bolar DS, et al. Magn Reson Med 2022;88:1528-1547.",
        "Thirion 1998": "Thirion JP. Med Image Anal 1998;2:243-260.",
        "Tohka 2004": "Tohka J, Zijdenbos A, Evans A. NeuroImage 2004;23:84-97.",
        "Van Leemput 1999": "Van Leemput K, Maes F, et al. IEEE Trans Med Imaging 1999;18:885-896.",
        "Wu 2018": "Wu J, Ngo GH, Greve DN, et al. Hum Brain Mapp 2018;39:3793-3808.",
    }
)
