"""From a chain to the blocks that place its legs."""

from jaxme.blocks.block import Block
from jaxme.blocks.hadronic_top import JetPair, ThirdJet
from jaxme.blocks.jet import Follows, Jet, LeptonicTop
from jaxme.blocks.lepton import Lepton
from jaxme.blocks.lost import LostQuark
from jaxme.blocks.neutrino import Neutrino, TwoNeutrinos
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
    # Each is the one that leaves the least noise for its time, in the shipped presets.
    follows = Follows.NOTHING
    if response.model.config.detector.pair_pt.enabled and len(leptonic) == 2:
        follows = Follows.MASS
    elif response.model.config.detector.pair_pt.enabled and response.whole_event:
        follows = Follows.POLE
    leptonic = [top._replace(follows=follows) for top in leptonic]
    blocks: list[Block] = [LostQuark()] if response.may_lose else []
    for top in leptonic:
        blocks += [Lepton(top.lepton), Jet(top)]
    for pair in hadronic:
        blocks += [pair, ThirdJet(pair)]
    return [*blocks, TwoNeutrinos(*leptonic) if len(leptonic) == 2 else Neutrino(*leptonic)]
