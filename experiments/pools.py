"""The calibration samples' events and weights.

Weights are kept in pieces, so that an interrupted run goes on and a longer one extends a shorter.
"""

import math

import delphes_samples
import physics_common as common
import samples

import jaxme

NOMINAL = 172.5
SCALES = (0.95, 1.05)
#: Stored events, before the selection
PIECE = 2500
#: The shower parameters at their nominal values
HELD = {"fsr": 0.0, "jet_mass_scale": 1.0}
#: The samples in k are the nominal ones' first events, rescaled. They need only give a slope.
SCALED_ROWS = {"tops": 3 * PIECE, "wjets": PIECE}
#: The preset whose samples are Delphes's files. Each is a piece, and so many are rescaled.
DELPHES, DELPHES_MASSES, SCALED_FILES = "delphes-cms", (165.0, NOMINAL, 180.0), 4


def add_options(parser):
    text = f"stored events of each sample to use, in steps of {PIECE}; all by default"
    parser.add_argument("--rows", type=int, default=10**9, help=text)
    return samples.add_options(parser)


def collider_of(preset):
    return preset.partition("-")[0]


def points(masses=samples.MASSES):
    """True (m_t, k)."""
    return [(mt, 1.0) for mt in masses] + [(NOMINAL, kjes) for kjes in SCALES]


def stored(preset, mt, kjes, options):
    """The rows for this true point. W + jets have None for a mass."""
    use, kind = (f"calibration_{mt:g}", "tops") if mt else ("wjets_calibration", "wjets")
    if "dilepton" in preset:
        use = f"dilepton_{use}"
    rows = options.rows if kjes == 1 else min(options.rows, SCALED_ROWS[kind])
    return samples.table(collider_of(preset), use, options, math.ceil(rows / PIECE) * PIECE)


def events(preset, mt, kjes, options):
    return jaxme.read_events(stored(preset, mt, kjes, options), preset, scale_jets=kjes)[0]


def delphes_paths(use, options):
    """They must have been made into this folder by delphes_samples.py."""
    return delphes_samples.paths(use, options.output / "delphes")


def delphes_weights(mt, kjes, options):
    pieces = []
    for file in delphes_paths(f"calibration_{mt:g}", options)[
        : None if kjes == 1 else SCALED_FILES
    ]:
        path = options.output / "pools" / f"{DELPHES}_{file.stem}_{kjes:g}.parquet"
        arguments = {"scale_jets": kjes, "jobs": options.jobs}
        pieces.append(common.kept_weights(path, lambda file=file: file, DELPHES, **arguments))
    return jaxme.read_weights(pieces)


def weights(preset, mt, kjes, options):
    """Of those ``events``."""
    if preset == DELPHES:
        return delphes_weights(mt, kjes, options)
    table, pieces = stored(preset, mt, kjes, options), []
    for start in range(0, len(table), PIECE):
        path = options.output / "pools" / f"{preset}_{mt or 0:g}_{kjes:g}_{start}.parquet"
        rows = table[start : start + PIECE]
        arguments = {"scale_jets": kjes, "jobs": options.jobs}
        pieces.append(common.kept_weights(path, lambda rows=rows: rows, preset, **arguments))
    return jaxme.read_weights(pieces)


def signal_weights(preset, options):
    """Of top pairs, by their true (m_t, k)."""
    masses = DELPHES_MASSES if preset == DELPHES else samples.MASSES
    return {point: weights(preset, *point, options) for point in points(masses)}


def background_weights(preset, options):
    """Of W + jets, by their true k."""
    return {kjes: weights(preset, None, kjes, options) for kjes in (1.0, *SCALES)}
