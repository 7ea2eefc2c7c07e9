"""A user's theory: it reaches every feature of every preset, and no cache mistakes it."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DEMO, ROOT, cli, cli_json, no_background

import jaxme
from jaxme.analysis.cache import theory_digest
from jaxme.api.models import read_theory
from jaxme.engine.digests import origin_digest
from jaxme.io.config import PRESETS
from jaxme.processes.identity import differences
from jaxme.processes.sampling import ProcessIntegrand
from jaxme.reactions.top_pairs import LEPTON_JETS
from jaxme.run.normalise import cache_name

pytestmark = pytest.mark.usefixtures("rough_sigma")


def by_factor(power):
    square = jaxme.TopPairSquare(times=lambda partons, mt: (partons.lepton.e / 50) ** power)
    return jaxme.Theory(matrix_element_fn=square)


@dataclass(frozen=True)
class Harder:
    power: float

    def initial_states(self, physics):
        return jaxme.TopPairSquare().initial_states(physics)

    def square(self, model, chain, decay, mt, charge):
        usual = jaxme.TopPairSquare().square(model, chain, decay, mt, charge)
        factor = (decay.momenta["top_lep.w.lepton"].e / 50) ** self.power
        return {name: each * factor for name, each in usual.items()}


def by_reaction(power):
    return jaxme.Theory(signal=replace(LEPTON_JETS, matrix_element=Harder(power)))


def by_process(power):
    class Own(jaxme.Process):
        name, uses_mass = "own", True

        def integrand(self, model, data, points, mt, kjes):
            return 1e-16 * (data.lepton_energy / mt) ** power

        def sigma_obs(self, model, mt, kjes):
            return (172 / mt) ** power

    return jaxme.Theory(signal=Own())


KINDS = pytest.mark.parametrize("make_fn", [by_factor, by_reaction, by_process])


@KINDS
def test_two_signals_share_no_name_of_a_sigma_a_kernel_or_an_integral(make_fn):
    def names(theory):
        bound = theory.bind(no_background())
        signal = bound.processes[0]
        kernel = ProcessIntegrand(signal), jax.tree.structure(bound.model)
        sigma = cache_name(bound.model, signal) or object()  # None is never cached
        return bound, [sigma, kernel, origin_digest(kernel) or object(), theory_digest(bound)]

    theories = jaxme.Theory(), make_fn(1.0), make_fn(0.5), make_fn(1.0)
    (_, usual), (one, first), (other, second), (same, third) = map(names, theories)
    assert all(len(set(each)) == 3 for each in zip(usual, first, second, strict=True))
    assert differences(one, other) and not differences(one, same) and first[3] == third[3]


@pytest.mark.release
@KINDS
def test_two_signals_in_turn_each_get_their_own_numbers(make_fn):
    """The lepton is exact, so a factor on |M|^2 is one on the density."""
    config = no_background(detector={"leptons": {"smear": False}}, integration={"precision": 0.03})
    events = jaxme.read_events(DEMO, max_events=16)[0]
    one, other = (jaxme.compute_weights(events, config, theory=make_fn(p)) for p in (1.0, 0.5))
    change = (one.log_signal - other.log_signal)[:, 12, 10]
    energy = events.lepton_pt * np.cosh(events.lepton_eta)
    expected = np.log(energy / (172 if make_fn is by_process else 50)) / 2
    np.testing.assert_allclose(change, expected, atol=0.03)
    assert abs(one.normalisation.signal[0, 0, 0] / other.normalisation.signal[0, 0, 0] - 1) > 0.03


def events_for(config, count):
    two = config.selection.lepton_count == 2
    file = ROOT / "jaxme" / "data" / ("check/dilepton_events" if two else "demo-v2")
    events = jaxme.read_events(f"{file}.parquet", config)[0]
    return events[(events.event < 1000) & (events.channel == 1)][:count]


def tilt(partons, mt, slope):
    return jnp.exp(slope) + 0 * mt


@pytest.mark.release
@pytest.mark.parametrize("preset", PRESETS)
def test_every_feature_has_the_theory(preset):
    """A factor e^slope moves ln density and ln sigma_obs by the slope, and ln P not at all."""
    config = no_background(preset, grid={"mt": [170, 174, 2], "kjes": [0.98, 1.02, 0.02]})
    config = jaxme.load_config(config, integration={"precision": 0.01})
    slope = jaxme.Parameter("slope", 0, -1, 1, nodes=3)
    theory = jaxme.Theory(matrix_element_fn=jaxme.TopPairSquare(times=tilt), parameters=[slope])
    events = events_for(config, 6)
    weights = jaxme.compute_weights(events, config, theory=theory, assignments=True)
    for ratios in (weights.further, weights.further_sigma):
        found = ratios["signal_variations"][:, :, 1, 1]
        np.testing.assert_allclose(found, found * 0 + [-1, 1], atol=1e-3)
    total = np.logaddexp.reduce(weights.log_assignments.astype(float), axis=1)
    np.testing.assert_allclose(total, weights.log_signal, atol=1e-4)

    density = jaxme.signal_density_fn(events[0], config, theory=theory, points=2**18)
    value, slopes = jax.value_and_grad(lambda x: density(x[0], x[1], None, {"slope": x[2]}))(
        jnp.array([172.0, 1.0, 0.0])
    )
    stored = weights.log_signal[0]
    assert value == pytest.approx(stored[1, 1], abs=0.12) and slopes[2] == pytest.approx(1, 1e-3)
    assert slopes[0] == pytest.approx((stored[2, 1] - stored[0, 1]) / 4, abs=0.015)
    assert slopes[1] == pytest.approx((stored[1, 2] - stored[1, 0]) / 0.04, abs=1.5)
    if preset.startswith("lhc"):
        return  # The rest differs only in numbers.

    given = {"theory": theory, "parameters": {"slope": 0.7}}
    expected = weights.log_probabilities()[0][:, 1, 1]
    found = jaxme.reconstruct(events, config, mt=172, **given)
    np.testing.assert_allclose(found["log_probability"], expected, atol=0.2)
    if weights.assignment_jets is not None:
        named = np.column_stack([found[key] for key in found if "_jet" in key])
        sure = (found["assignment_probability"] > 0.5) & named.all(axis=1)
        assert (weights.assignment_jets[sure, 0] == named[sure]).all()
    columns = jaxme.discriminants(events, config, mt=172, **given)
    np.testing.assert_allclose(columns["log_signal"], expected, atol=0.2)
    assert len(jaxme.generate(5, config, **given)) == 5


class Flat(jaxme.Process):
    name = "flat"

    def integrand(self, model, data, points, mt, kjes):
        return 1e-30

    def sigma_obs(self, model, mt, kjes):
        return 1.0


class Whole(Flat):
    name = "whole"
    whole_event = True


class ByJets(Flat):
    whole_event = True

    def integrand(self, model, data, points, mt, kjes):
        return 1e-30 * (data.jet_present * data.jet_energy).sum() * data.lepton_energy.prod()


@pytest.mark.parametrize(
    ("preset", "process"),
    [("tevatron-v2", Flat()), ("tevatron-dilepton", Flat()), ("tevatron", ByJets())],
)
def test_a_density_of_something_else_is_refused(preset, process):
    with pytest.raises(jaxme.InputError, match="whole_event"):
        jaxme.Theory(processes=[process]).bind(preset)


@pytest.mark.release
@pytest.mark.parametrize("preset", ["tevatron-v2", "tevatron-dilepton"])
def test_a_process_of_the_whole_event_sees_all_of_it(preset, tmp_path):
    config = no_background(preset)
    events = events_for(config, 12)
    given = {"processes": [ByJets(), Whole()], "assignments": True}
    jaxme.compute_weights(events, config, **given).save(tmp_path / "w.parquet")
    weights = jaxme.read_weights(tmp_path / "w.parquet")
    expected = np.nansum(events.jet_pt * np.cosh(events.jet_eta), axis=1)
    expected *= events.lepton_pt * np.cosh(events.lepton_eta)
    if events.lepton2_pt is not None:
        expected *= events.lepton2_pt * np.cosh(events.lepton2_eta)
    flat, whole = (weights.further[f"log_{name}"][:, 0] for name in ("flat", "whole"))
    np.testing.assert_allclose(flat - whole, np.log(expected), atol=1e-3)
    # Showers add the density of the jets' masses.
    assert np.allclose(whole, np.log(1e-30), atol=1e-3) == (preset == "tevatron-dilepton")
    assert weights.assignment_jets.shape == (12, 24, config.selection.least_jets)
    assert weights.log_assignments.shape == (12, 24, 25, 21)


STUDY = """
import jaxme
from jax.scipy.stats import norm
from beside import SHARE

def response(measured, parton, abs_eta, is_b):
    return norm.pdf(measured, SHARE * parton, 5 + 0.1 * parton)

theory = jaxme.Theory(transfer_fn=response)
"""


@pytest.mark.release
def test_the_commands_take_a_theory_and_see_an_edit(tmp_path):
    (tmp_path / "study.py").write_text(STUDY)
    given = DEMO, "--theory", "study:theory", "--no-background", "--max-events", 70, "--jobs", 2
    scales = []
    for share in (0.92, 0.895):
        (tmp_path / "beside.py").write_text(f"SHARE = {share}")
        scales.append(cli_json("measure", *given, "--no-plot", cwd=tmp_path)["kjes"])
    assert scales[1] - scales[0] == pytest.approx(0.027, abs=0.012)
    assert cli_json("reconstruct", *given, "-o", "r.csv", cwd=tmp_path)["events"] == 70
    cli("weights", *given, "-o", "w.parquet", cwd=tmp_path)
    assert "transfer_fn" in jaxme.read_weights(tmp_path / "w.parquet").identity.fingerprints


@pytest.mark.parametrize(
    ("text", "source", "message"),
    [
        ("study", "", "MODULE:NAME"),
        ("study:theory", "other = 1", "defines no theory"),
        ("study.py:theory", "1 / 0", "ZeroDivisionError"),
        ("study:theory", "theory = (", "SyntaxError"),
        ("study:theory", "theory = 1", "not a jaxme.Theory"),
        ("no_such_study:theory", "", "no file no_such_study"),
    ],
)
def test_a_theory_that_cannot_be_read_is_named(tmp_path, text, source, message):
    (tmp_path / "study.py").write_text(source)
    with pytest.raises(jaxme.InputError, match=message):
        read_theory(text, tmp_path)


def test_a_part_that_is_given_twice_is_refused():
    with pytest.raises(jaxme.InputError, match="give it once"):
        jaxme.compute_weights(DEMO, theory=by_factor(1), matrix_element_fn=jaxme.TopPairSquare())


def test_no_stored_file_names_a_theory(tmp_path):
    (tmp_path / "c.toml").write_text('theory = "study:theory"')
    with pytest.raises(jaxme.InputError, match="unknown key theory"):
        jaxme.load_config(tmp_path / "c.toml")
