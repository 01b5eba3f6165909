"""Instruments' own formats. The extra `formats` installs the libraries that most of them need."""

from collections.abc import Callable
from functools import partial

from implantlab.formats.file_recording import FileRecording
from implantlab.formats.format import Format, on_use
from implantlab.formats.tracks import Source


def _format(
    name: str,
    title: str,
    extensions: str,
    signature: bytes,
    reader: str,
    reads: str,
    *,
    members: str = "",
    owns_extensions: bool = True,
) -> Format:
    return Format(
        name,
        title,
        tuple(extensions.split()),
        signature=signature,
        read=_adapted(f"{__name__}.{reader}"),
        reads=reads,
        members=members,
        owns_extensions=owns_extensions,
        extra="formats",
    )


def _adapted(reader: str) -> Callable[[Source], FileRecording]:
    return partial(on_use(f"{__name__}.adapter:read_with"), reader)


_MATLAB = rb"MATLAB \d"

VENDORS = (
    _format("abf", "Axon ABF", ".abf", rb"ABF[ 2]", "neo_files:read_abf", "versions 1 and 2"),
    _format(
        "neuralynx",
        "Neuralynx",
        ".ncs .nev",
        rb"#{4,} Neuralynx",
        "neo_files:read_neuralynx",
        "channels and events",
        members=r"[^/]+\.(ncs|nev)",
    ),
    _format(
        "blackrock",
        "Blackrock",
        ".ns5 .ns1 .ns2 .ns3 .ns4 .ns6 .nev",
        rb"NEURAL(CD|SG|EV)|BRSMPGRP|BREVENTS",
        "neo_files:read_blackrock",
        "NSx, with its NEV",
        members=r"{stem}\.(ns\d|nev)",
    ),
    _format("plexon", "Plexon", ".plx", rb"PLEX", "neo_files:read_plexon", "PLX"),
    _format("spike2", "Spike2", ".smr", rb"..\(C\) CED 87", "neo_files:read_spike2", "32-bit files"),
    _format(
        "intan",
        "Intan",
        ".rhd .rhs",
        rb"\x02\x27\x91\xc6|\xac\x27\x91\xd6",
        "neo_files:read_intan",
        "one file, or a folder with `info.rhd`",
        members=r"[^/]+\.dat",
    ),
    _format(
        "openephys",
        "Open Ephys",
        ".oebin",
        rb'\s*\{.*"(GUI version|continuous)"\s*:',
        "open_ephys:read_binary",
        "the binary format's folder",
        members=r"(continuous|events)/.+|sync_messages\.txt",
        owns_extensions=False,
    ),
    _format(
        "openephys_legacy",
        "Open Ephys (legacy)",
        ".continuous",
        rb"header\.format = 'Open Ephys",
        "open_ephys:read_legacy",
        "channels, TTL events and messages",
        members=r"[^/]+\.(continuous|events)",
    ),
    _format(
        "brainvision",
        "BrainVision",
        ".vhdr .vmrk",
        rb"(\xef\xbb\xbf)?Brain ?Vision [\w -]{4,30}(Header|Marker) File",
        "mne_files:read_brainvision",
        "the header with its data and markers",
        members=r"{stem}\.(vmrk|eeg|dat)",
    ),
    _format(
        "eeglab",
        "EEGLAB",
        ".set",
        _MATLAB,
        "eeglab:read",
        "with or without an `.fdt`",
        members=r"{stem}\.fdt",
    ),
    _format(
        "fif",
        "FIF",
        ".fif",
        rb"\0\0\0\x64\0\0\0\x1f",
        "mne_files:read_fif",
        "raw data",
        members=r"{stem}-\d+\.fif",
    ),
    _format("gdf", "GDF", ".gdf", rb"GDF \d\.\d", "mne_files:read_gdf", "versions 1 and 2"),
    _format("biopac", "BIOPAC", ".acq", b"", "biopac:read", "compressed or not"),
    _format(
        "tdms",
        "NI TDMS",
        ".tdms",
        rb"TDSm",
        "tdms:read",
        "waveforms; Demon Voltammetry",
        members=r"{stem}\.tdms_index",
    ),
    _format(
        "matlab", "MATLAB", ".mat", _MATLAB, "matlab:read", "versions 5 to 7.3: arrays, FieldTrip, EEGLAB"
    ),
    _format("excel", "Excel", ".xlsx .xlsm", rb"PK\x03\x04", "excel:read", "one sheet, as a table"),
    _format(
        "percept",
        "Medtronic Percept",
        ".json",
        rb'(\xef\xbb\xbf)?\s*\{.*"(AbnormalEnd|SessionDate|ProgrammerVersion|BrainSense\w+|IndefiniteStreaming)"',
        "percept:read",
        "BrainSense streaming, surveys and trends",
        owns_extensions=False,
    ),
    _format("ndf", "NDF telemetry", ".ndf", rb" ndf", "ndf:read", "Open Source Instruments' transmitters"),
)
