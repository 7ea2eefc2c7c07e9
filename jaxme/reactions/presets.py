"""The signal and the background of a configuration."""

from dataclasses import replace

from jaxme.detector.responses import response_of
from jaxme.engine.problem import Pilot
from jaxme.processes.declared import Declared, declared
from jaxme.processes.production import Production
from jaxme.processes.reaction import Reaction
from jaxme.processes.sampling import Sampling
from jaxme.reactions import top_pairs
from jaxme.reactions.mass_guess import drawn_by_masses
from jaxme.reactions.paper.methods import Paper
from jaxme.reactions.w_jets.process import W_JETS
from jaxme.reactions.z_jets.process import Z_JETS
from jaxme.settings import Config
from jaxme.settings.selection import DILEPTON, LEPTON_JETS

#: By topology: the signal with a plain response and with a showered one, and the background
_SHIPPED = {
    LEPTON_JETS: (top_pairs.LEPTON_JETS, top_pairs.LEPTON_JETS_V2, W_JETS),
    DILEPTON: (top_pairs.DILEPTON, top_pairs.DILEPTON_V2, Z_JETS),
}
#: For any other tree. It has many assignments, so its pilots are few, and see less of the tails.
_GENERAL = Sampling(
    adapting_gain=1000.0,
    thorough=(Pilot(512, 10), Pilot(1536), Pilot(4096)),
    margin=0.6,
    lottery_fn=drawn_by_masses,
)


def shipped_processes(config: Config) -> tuple[Declared, Production]:
    plain, showered, background = _SHIPPED[config.selection.topology]
    signal = showered if response_of(config).whole_event else plain
    if signal is top_pairs.LEPTON_JETS and config.detector.met.constrain:
        signal = top_pairs.LEPTON_JETS_WITH_MET
    if config.integration.method != "fast":
        signal = replace(signal, integrator=Paper())
    return declared(signal), background


def with_tuning(reaction: Reaction, config: Config) -> Reaction:
    """A user's top pairs get all that was tuned and learned for the shipped ones."""
    own = reaction.name, reaction.final, reaction.matrix_element
    if not reaction.chain.is_top_pair:
        return Reaction(*own, _GENERAL)
    fast = replace(config, integration=replace(config.integration, method="fast"))
    shipped = shipped_processes(fast)[0].reaction
    return Reaction(*own, shipped.integrator, shipped.corrected, shipped.true_odds)
