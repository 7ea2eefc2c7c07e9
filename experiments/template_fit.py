"""What the CPU time buys: the error on m_t for 1,000 events, against a template fit.

The template fit takes the assignment of least chi^2 and histograms its m_jj against m_jjb. Each
bin's content is linear in m_t and k, learned on one half of each sample; pseudo-experiments draw
from the other half, and then the halves change places. Both methods' errors are the spread of
their pseudo-experiments once their response is undone. The events are the project's
showered ones, unless --signal names others.
"""

from itertools import product

import numpy as np
import physics_common as common
import pools
import samples

import jaxme
from jaxme.processes.assignments import choices

W_EDGES = np.array([0, 55, 63, 69, 75, 81, 88, 98, np.inf])
TOP_EDGES = np.array([0, 125, 138, 148, 157, 166, 176, 190, 215, np.inf])
BINS = (len(W_EDGES) - 1) * (len(TOP_EDGES) - 1)
SCALES, SIZE = (0.95, 1.0, 1.05), 1000
ASSIGNMENTS = choices(4, ((2, 3),), False, 4)


def _vectors(pt, eta, phi, mass):
    parts = pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta)
    return np.stack([np.hypot(pt * np.cosh(eta), mass), *parts], axis=-1)


def _mass(p):
    return np.sqrt(np.maximum(p[..., 0] ** 2 - (p[..., 1:] ** 2).sum(axis=-1), 0))


def bins_of(events):
    """Each event's bin. The chi^2 asks for a W and two equal top masses, with tags on the b's."""
    jets = _vectors(events.jet_pt, events.jet_eta, events.jet_phi, events.jet_mass)[:, ASSIGNMENTS]
    lepton = _vectors(events.lepton_pt, events.lepton_eta, events.lepton_phi, 0)
    cosh = 80.4**2 / (2 * events.lepton_pt * events.met_pt) + np.cos(
        events.lepton_phi - events.met_phi
    )
    gap = np.arccosh(np.maximum(cosh, 1))
    w, top = _mass(jets[:, :, 2:].sum(axis=2)), _mass(jets[:, :, 1:].sum(axis=2))
    others = [
        _mass(
            (lepton + _vectors(events.met_pt, events.lepton_eta + sign * gap, events.met_phi, 0))[
                :, None
            ]
            + jets[:, :, 0]
        )
        for sign in (1, -1)
    ]
    chi2 = ((w - 76) / 10) ** 2 + np.min([((top - other) / 25) ** 2 for other in others], axis=0)
    chi2 += 7 * events.jet_btag[:, ASSIGNMENTS[:, 2:]].sum(axis=2)
    best = np.arange(len(events)), chi2.argmin(axis=1)
    return (
        (np.digitize(w[best], W_EDGES) - 1) * (len(TOP_EDGES) - 1)
        + np.digitize(top[best], TOP_EDGES)
        - 1
    )


def _shapes(signal, background, half):
    def shape(events):
        return np.bincount(bins_of(events[events.event % 2 == half]), minlength=BINS) / np.sum(
            events.event % 2 == half
        )

    fraction = 0.7 if background else 1
    return np.array(
        [
            fraction * shape(e) + (0.3 * shape(background[k]) if background else 0)
            for (_, k), e in signal.items()
        ]
    )


def template_error(signal, background, experiments):
    truth, rng = np.array(list(signal)) - [172.5, 1], np.random.default_rng(0)
    design, errors = np.column_stack([np.ones(len(truth)), truth]), []
    for half in (0, 1):
        level, *slopes = np.linalg.lstsq(design, _shapes(signal, background, half))[0]
        # The maximum-likelihood estimator of a model that is linear in its parameters.
        estimator = (np.array(slopes) / np.maximum(level, 1e-3)).T
        middle, *steps = np.linalg.lstsq(design, _shapes(signal, background, 1 - half))[0]
        middle = np.maximum(middle, 0) / np.maximum(middle, 0).sum()
        draws = rng.multinomial(SIZE, middle, experiments) / SIZE @ estimator
        errors.append((draws @ np.linalg.inv(np.array(steps) @ estimator)).std(axis=0))
    return np.mean(errors, axis=0)


def matrix_element_error(calibration):
    """For SIZE events shared evenly between the channels."""
    spreads = np.array([response.spread for response in calibration.channels.values()])
    return np.mean(spreads**-2, axis=0) ** -0.5 * np.sqrt(calibration.size / SIZE)


def events_of(options):
    """Top pairs by their true (m_t, k), and W + jets by their k."""
    if options.quick and not options.signal:
        points = product((165, 180), SCALES)
        return {
            (m, k): jaxme.generate(3000, mt=m, kjes=k, seed=int(m + 1000 * k)) for m, k in points
        }, {}
    if options.signal:
        tops = {float(mt): file for file, mt in options.signal}
        others = options.background
    else:
        tops = {mt: pools.stored("tevatron", mt, 1.0, options) for mt in samples.MASSES}
        others = options.background or pools.stored("tevatron", None, 1.0, options)

    def scaled(source, kjes):
        return jaxme.read_events(source, scale_jets=kjes)[0]

    signal = {(mt, k): scaled(source, k) for mt, source in tops.items() for k in SCALES}
    return signal, {} if others is None else {k: scaled(others, k) for k in SCALES}


def main(argv=None):
    parser = pools.add_options(common.parser(__doc__))
    parser.add_argument("--signal", nargs=2, action="append", metavar=("EVENTS", "MT"))
    parser.add_argument("--background", metavar="EVENTS", help="mixed in at 30%%")
    parser.add_argument(
        "--calibration", default="tevatron", help="gives the matrix element's error"
    )
    options = parser.parse_args(argv)
    signal, background = events_of(options)
    numbers = {
        "template": template_error(signal, background, 5000),
        "matrix_element": matrix_element_error(jaxme.load_calibration(options.calibration)),
    }
    return common.record(options.output, "template_fit", numbers)


if __name__ == "__main__":
    common.run(main)
