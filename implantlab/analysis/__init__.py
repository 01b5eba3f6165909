"""Filters, spectra and detectors. They read a stream block by block, live or from a recording.

`docs/analysis.md` has the methods. SciPy is loaded only when a filter first runs.
"""

from implantlab.analysis.aligned import Average, event_average
from implantlab.analysis.binning import Correlation, Series, lagged_correlation, series
from implantlab.analysis.calibration import Addition, Calibration, additions, calibrate, concentration
from implantlab.analysis.conditioning import Conditioner, condition
from implantlab.analysis.detection import detect, detector
from implantlab.analysis.detectors import Detector
from implantlab.analysis.kinds.crossings import BandLevel, Level
from implantlab.analysis.kinds.phase import Phase
from implantlab.analysis.kinds.seizures import Seizures
from implantlab.analysis.kinds.spikes import SpikeDetector, Spikes
from implantlab.analysis.kinds.transients import Transients, baseline
from implantlab.analysis.options import BANDS, Band, Conditioning
from implantlab.analysis.spectra import Spectrogram, Spectrum, Welch, band_power, spectrogram, spectrum
from implantlab.analysis.traces import AnalysisError, Trace, from_array

__all__ = [
    "BANDS",
    "Addition",
    "AnalysisError",
    "Average",
    "Band",
    "BandLevel",
    "Calibration",
    "Conditioner",
    "Conditioning",
    "Correlation",
    "Detector",
    "Level",
    "Phase",
    "Seizures",
    "Series",
    "Spectrogram",
    "Spectrum",
    "SpikeDetector",
    "Spikes",
    "Trace",
    "Transients",
    "Welch",
    "additions",
    "band_power",
    "baseline",
    "calibrate",
    "concentration",
    "condition",
    "detect",
    "detector",
    "event_average",
    "from_array",
    "lagged_correlation",
    "series",
    "spectrogram",
    "spectrum",
]
