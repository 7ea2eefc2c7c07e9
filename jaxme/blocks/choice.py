"""From a chain to the blocks that place its legs."""

from jaxme.blocks.block import Block
from jaxme.blocks.hadronic_top import JetPair, ThirdJet
from jaxme.blocks.jet import Jet
from jaxme.blocks.lepton import Lepton
from jaxme.blocks.lost import LostQuark
from jaxme.blocks.neutrino import LeptonicTop, Neutrino, TwoNeutrinos
from jaxme.chains.tree import Chain, parent_of
from jaxme.detector.response import Response
from jaxme.errors import InputError


def tops_of(chain: Chain) -> tuple[list[LeptonicTop], list[JetPair]]:
    """Each resonance that gives a quark, and a resonance of two leptons or two quarks."""
    leptonic, hadronic = [], []
    for top in chain.children():
        quark = [leg for leg in chain.quarks if parent_of(leg) == top]
        w = [path for path in chain.children(top) if path in chain.resonances]
        legs = chain.children(w[0]) if len(quark) == len(w) == len(chain.children(top)) / 2 else []
        kinds = [chain.nodes[leg] for leg in legs]
        if kinds == ["lepton", "neutrino"] and len(w) == 1:
            leptonic.append(LeptonicTop(top, w[0], legs[0], legs[1], quark[0]))
        elif kinds in (["light"] * 2, ["b"] * 2) and len(w) == 1:
            hadronic.append(JetPair(legs[0], legs[1], quark[0]))
        else:
            raise InputError(
                f"no change of variables covers {top}, which is not like a top's decay"
            )
    if len(leptonic) + len(hadronic) != 2 or not leptonic:
        raise InputError("a reaction must give two resonances, and one or two leptons")
    return leptonic, hadronic


def blocks_of(response: Response) -> list[Block]:
    """In the order that they are placed."""
    leptonic, hadronic = tops_of(response.chain)
    # That saves a third of the points with two neutrinos and a recoil, and otherwise none.
    follows_mass = len(leptonic) == 2 and response.model.config.detector.pair_pt.enabled
    blocks: list[Block] = [LostQuark()] if response.may_lose else []
    for top in leptonic:
        blocks += [Lepton(top.lepton), Jet(top, follows_mass)]
    for pair in hadronic:
        blocks += [pair, ThirdJet(pair)]
    return [*blocks, TwoNeutrinos(*leptonic) if len(leptonic) == 2 else Neutrino(*leptonic)]
