"""The showered samples behind the later presets. Each has its own seed, so none share an event."""

import pyarrow.parquet as pq

import jaxme

NAMES = {"tevatron": "p pbar at 1.96 TeV", "lhc": "p p at 13 TeV"}
_DILEPTON = {"process": "dilepton"}
#: By collider and use: the events to store, and the other arguments of ``jaxme.simulate``.
SAMPLES = {
    ("tevatron", "training"): (100_000, {"seed": 1}),
    ("lhc", "training"): (80_000, {"seed": 2}),
    ("tevatron", "wjets_training"): (2_000, {"seed": 7, "process": "wjets"}),
    ("lhc", "wjets_training"): (2_000, {"seed": 8, "process": "wjets"}),
    ("tevatron", "response"): (60_000, {"seed": 50, "shower_weights": True}),
    ("lhc", "response"): (50_000, {"seed": 51, "shower_weights": True}),
    ("tevatron", "dilepton_response"): (25_000, {"seed": 54, "shower_weights": True, **_DILEPTON}),
    ("tevatron", "wjets_calibration"): (8_000, {"seed": 15, "process": "wjets"}),
    ("lhc", "wjets_calibration"): (5_000, {"seed": 25, "process": "wjets"}),
    ("tevatron", "calibration_165"): (12_500, {"seed": 10, "mt": 165}),
    ("tevatron", "calibration_172.5"): (45_000, {"seed": 52, "shower_weights": True}),
    ("tevatron", "calibration_180"): (12_500, {"seed": 14, "mt": 180}),
    ("lhc", "calibration_165"): (10_000, {"seed": 20, "mt": 165}),
    ("lhc", "calibration_172.5"): (45_000, {"seed": 53, "shower_weights": True}),
    ("lhc", "calibration_180"): (10_000, {"seed": 24, "mt": 180}),
    ("tevatron", "dilepton_training"): (30_000, {"seed": 30, **_DILEPTON}),
    ("lhc", "dilepton_training"): (15_000, {"seed": 31, **_DILEPTON}),
    ("tevatron", "dilepton_calibration_165"): (15_000, {"seed": 40, "mt": 165, **_DILEPTON}),
    ("tevatron", "dilepton_calibration_172.5"): (15_000, {"seed": 42, **_DILEPTON}),
    ("tevatron", "dilepton_calibration_180"): (15_000, {"seed": 44, "mt": 180, **_DILEPTON}),
    ("tevatron", "recoil"): (20_000, {"seed": 60, "settings": ["TimeShower:recoilStrategyRF = 1"]}),
    ("tevatron", "tune"): (20_000, {"seed": 61, "settings": ["Tune:pp = 21"]}),
    ("tevatron", "underlying_event"): (15_000, {"seed": 62, "settings": ["PartonLevel:MPI = on"]}),
    ("tevatron", "demo"): (1_000, {"seed": 16}),
    ("tevatron", "wjets_demo"): (500, {"seed": 17, "process": "wjets"}),
    ("tevatron", "network"): (140_000, {"seed": 9, "mt": (160, 185)}),
}
MASSES = (165, 172.5, 180)


def add_options(parser):
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    return parser


def path(collider, use, options, rows=None):
    """The sample's file in the output folder, with all its events or at least so many ``rows``.

    It is simulated first if need be. A longer sample begins with a shorter one.
    """
    file = options.output / f"{collider}_{use}.parquet"
    events, arguments = SAMPLES[collider, use]
    if rows is not None:
        events = min(events, rows)
    if not file.exists() or pq.read_metadata(file).num_rows < events:
        options.output.mkdir(parents=True, exist_ok=True)
        jaxme.simulate(file, events, collider=collider, jobs=options.jobs, **arguments)
    return file


def table(collider, use, options, rows=None):
    """The sample, or its first ``rows`` events."""
    return pq.read_table(path(collider, use, options, rows))[:rows]
