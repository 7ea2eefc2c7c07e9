"""From a chain to the blocks that place its legs."""

from typing import NamedTuple

from jaxme.blocks.block import Block
from jaxme.blocks.free_jets import Dijet, FreeJet
from jaxme.blocks.hadronic_top import JetPair, ThirdJet
from jaxme.blocks.jet import Follows, Jet, LeptonicTop
from jaxme.blocks.lepton import Lepton
from jaxme.blocks.lost import LostQuark
from jaxme.blocks.neutrino import FirstNeutrino, Neutrino, TwoNeutrinos
from jaxme.blocks.w_neutrino import FirstWNeutrino, LeptonicW, WNeutrino
from jaxme.chains.tree import Chain
from jaxme.detector.response import Response
from jaxme.errors import InputError

MOST_QUARKS = 6
_QUARKS = {"light", "b"}


class Pieces(NamedTuple):
    """What a collision gives, by how each is placed."""

    leptonic: list[LeptonicTop]
    hadronic: list[JetPair]
    bosons: list[LeptonicW]
    dijets: list[Dijet]
    free: list[FreeJet]


def _add_piece(found: Pieces, chain: Chain, path: str) -> bool:
    """Whether there is a kind for it."""
    own, inner = chain.children(path), [p for p in chain.children(path) if p in chain.resonances]
    boson = inner[0] if inner else path
    legs = sorted(chain.children(boson), key=lambda leg: chain.nodes[leg] == "neutrino")
    kinds = [chain.nodes[leg] for leg in legs]
    is_leptonic = kinds == ["lepton", "neutrino"]
    is_hadronic = len(kinds) == 2 and set(kinds) <= _QUARKS
    third = [leg for leg in own if leg in chain.quarks]
    if path in chain.quarks:
        found.free.append(FreeJet(path))
    elif is_hadronic and not inner:
        found.dijets.append(Dijet(*legs))
    elif is_leptonic and not inner:
        found.bosons.append(LeptonicW(path, *legs))
    elif is_hadronic and kinds[0] == kinds[1] and len(own) == 2 and third:
        found.hadronic.append(JetPair(legs[0], legs[1], third[0]))
    elif is_leptonic and len(own) == 2 and third:
        found.leptonic.append(LeptonicTop(path, boson, legs[0], legs[1], third[0]))
    else:
        return False
    return True


def pieces_of(chain: Chain) -> Pieces:
    """It refuses a tree that no blocks cover."""
    found = Pieces([], [], [], [], [])
    for path in chain.children():
        if not _add_piece(found, chain, path):
            legs = " and ".join(chain.children(path)) or "nothing"
            what = f"{path}, which gives {legs}" if path in chain.resonances else f"the leg {path}"
            raise InputError(
                f"no change of variables covers {what}. A collision may give quarks, bosons that "
                "decay to two quarks or to a lepton and its neutrino, and tops that decay to a "
                "quark and such a boson"
            )
    free_to_hold = {each.boson for each in found.dijets}
    for path, resonance in chain.resonances.items():
        if resonance.is_held and path not in free_to_hold:
            raise InputError(f"{path} needs a width: only a boson beside the tops can have none")
        if resonance.mass == "mt" and len(chain.legs(under=path)) != 3:
            raise InputError(f"{path} has the mass mt, but does not decay as a top does")
    if len(leptons := chain.legs("lepton")) not in (1, 2):
        raise InputError(f"a reaction must have one or two leptons, and this has {leptons or 0}")
    if len(chain.quarks) > MOST_QUARKS:
        raise InputError(f"the quark {chain.quarks[-1]} is over the limit of {MOST_QUARKS}")
    if len(chain.children()) < 2:
        raise InputError(f"{chain.children()[0]} is alone: a collision must give two or more")
    return found


def _neutrinos(tops: list[LeptonicTop], bosons: list[LeptonicW]) -> list[Block]:
    """The last one takes what the recoil leaves it."""
    if not bosons:
        return [TwoNeutrinos(*tops) if len(tops) == 2 else Neutrino(*tops)]
    first = [*map(FirstNeutrino, tops), *map(FirstWNeutrino, bosons[:-1])]
    return [*first, WNeutrino(bosons[-1])]


def blocks_of(response: Response) -> list[Block]:
    """In the order that they are placed."""
    pieces = pieces_of(response.chain)
    # Each is the one that leaves the least noise for its time, in the shipped presets.
    follows = Follows.NOTHING
    if response.model.config.detector.pair_pt.enabled and len(response.chain.legs("lepton")) == 2:
        follows = Follows.MASS
    elif response.model.config.detector.pair_pt.enabled and response.whole_event:
        follows = Follows.POLE
    tops = response.chain.tops
    leptonic = [t._replace(follows=follows) if t.top in tops else t for t in pieces.leptonic]
    blocks: list[Block] = [LostQuark()] if response.may_lose else []
    for top in leptonic:
        blocks += [Lepton(top.lepton), Jet(top)]
    for pair in pieces.hadronic:
        blocks += [pair, ThirdJet(pair)]
    blocks += [*pieces.dijets, *pieces.free, *(Lepton(each.lepton) for each in pieces.bosons)]
    return [*blocks, *_neutrinos(leptonic, pieces.bosons)]
