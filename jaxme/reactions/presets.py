"""The signal and the background of a configuration."""

from dataclasses import replace

from jaxme.detector.responses import response_of
from jaxme.processes.declared import Declared, declared
from jaxme.processes.production import Production
from jaxme.reactions import top_pairs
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


def shipped_processes(config: Config) -> tuple[Declared, Production]:
    plain, showered, background = _SHIPPED[config.selection.topology]
    signal = showered if response_of(config).whole_event else plain
    if signal is top_pairs.LEPTON_JETS and config.detector.met.constrain:
        signal = top_pairs.LEPTON_JETS_WITH_MET
    if config.integration.method != "fast":
        signal = replace(signal, integrator=Paper())
    return declared(signal), background
