"""The showered samples behind the later presets. Each has its own seed, so none share an event."""

import pyarrow.parquet as pq

import jaxme

NAMES = {"tevatron": "p pbar at 1.96 TeV", "lhc": "p p at 13 TeV"}
#: By collider and use: the events to store, and the other arguments of ``jaxme.simulate``.
SAMPLES = {
    ("tevatron", "training"): (100_000, {"seed": 1}),
    ("lhc", "training"): (80_000, {"seed": 2}),
    ("tevatron", "wjets_training"): (2_000, {"seed": 7, "process": "wjets"}),
    ("lhc", "wjets_training"): (2_000, {"seed": 8, "process": "wjets"}),
    ("tevatron", "wjets_calibration"): (10_000, {"seed": 15, "process": "wjets"}),
    ("lhc", "wjets_calibration"): (10_000, {"seed": 25, "process": "wjets"}),
    ("tevatron", "demo"): (1_000, {"seed": 16}),
    ("tevatron", "wjets_demo"): (500, {"seed": 17, "process": "wjets"}),
    ("tevatron", "network"): (140_000, {"seed": 9, "mt": (160, 185)}),
}
MASSES = (165, 170, 172.5, 175, 180)
SAMPLES["tevatron", "dilepton_training"] = 30_000, {"seed": 30, "process": "dilepton"}
SAMPLES["lhc", "dilepton_training"] = 15_000, {"seed": 31, "process": "dilepton"}
for place, mass in enumerate(MASSES):
    dilepton = {"seed": 40 + place, "mt": mass, "process": "dilepton"}
    SAMPLES["tevatron", f"dilepton_calibration_{mass:g}"] = 15_000, dilepton
    SAMPLES["tevatron", f"calibration_{mass:g}"] = 25_000, {"seed": 10 + place, "mt": mass}
    SAMPLES["lhc", f"calibration_{mass:g}"] = 25_000, {"seed": 20 + place, "mt": mass}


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
