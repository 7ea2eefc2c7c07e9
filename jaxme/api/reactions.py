"""A user's process as a declaration: what decays to what, and its matrix element."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike

from jaxme.api.madgraph import MatrixElements, from_madgraph
from jaxme.blocks.choice import pieces_of
from jaxme.chains.tree import Branches, Chain
from jaxme.checks import require_type
from jaxme.errors import InputError
from jaxme.io.madgraph.squares import FolderSquare
from jaxme.io.madgraph.trees import text_of_process
from jaxme.processes import reaction
from jaxme.reactions.top_pairs import TopPairSquare

Square = MatrixElements | TopPairSquare | FolderSquare


@contextmanager
def _about(given: MatrixElements) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{given.path}: {error}") from None


def _square_of(given: MatrixElements, chain: Chain, wanted: str) -> FolderSquare:
    with _about(given):
        folder = given.for_reactions
        pieces_of(chain)
        square = FolderSquare(folder, chain, folder.processes(chain, wanted))
    square.notes = [f"{given.path.name}: {note}" for note in square.notes]
    for note in square.notes:
        logging.getLogger("jaxme").warning(note)
    return square


class Reaction(reaction.Reaction):
    """A process for a ``Theory``. Its densities, sigma_obs, events and reconstruction follow.

    Most come from ``Reaction.from_madgraph``. docs/madgraph.md says which trees are covered.

    Args:
        name: Among a theory's further ``processes``, that of its fraction and its columns.
        final: By any names, what the collision gives: each a ``Resonance``, "light" or "b".
        matrix_element: From ``jaxme.from_madgraph``, or ``TopPairSquare()``.

    >>> from jaxme.reactions import TOP_LEP
    >>> square = jaxme.from_madgraph("mg/single_top")
    >>> jaxme.Reaction("single_top", {"top": TOP_LEP, "forward": "light"}, square)
    <Reaction single_top: top, forward>
    """

    def __init__(self, name: str, final: Branches, matrix_element: Square) -> None:
        require_type("name", name, str, "text")
        wanted = "from jaxme.from_madgraph, or a TopPairSquare"
        require_type("matrix_element", matrix_element, Square, wanted)
        chain = Chain(final)
        if isinstance(matrix_element, MatrixElements):
            super().__init__(name, final, _square_of(matrix_element, chain, name))
            return
        if isinstance(matrix_element, TopPairSquare) and (
            matrix_element.times or not chain.is_top_pair
        ):
            raise InputError(
                "in a Reaction, a TopPairSquare takes no factor, and needs TOP_LEP with TOP_HAD or "
                "with another TOP_LEP. For a factor, give it as the theory's matrix_element_fn"
            )
        if isinstance(matrix_element, FolderSquare) and matrix_element.chain != chain:
            raise InputError("matrix_element is another reaction's. Give jaxme.from_madgraph's")
        super().__init__(name, final, matrix_element)

    # The fields that are compared elsewhere leave out the matrix element.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        return f"<Reaction {self.name}: {', '.join(self.chain.children())}>"

    @classmethod
    def from_madgraph(
        cls,
        folder: str | PathLike[str],
        card: Mapping[str, float] | None = None,
        name: str | None = None,
    ) -> "Reaction":
        """With the decay tree that the folder's process writes.

        Args:
            folder, card: As for ``jaxme.from_madgraph``. The top's width and Yukawa coupling follow
                its mass, unless ``card`` gives them.
            name: By default the folder's, in lower case.

        >>> jaxme.Reaction.from_madgraph("mg/single_top")
        <Reaction single_top: top_lep, light>
        """
        given = from_madgraph(folder, card)
        with _about(given):
            chain, first = Chain(given.for_reactions.branches()), given.for_reactions.sources[0]
        text = text_of_process(first.flavours[0], first.card.model.particles)
        plain = re.sub(r"[^a-z0-9]+", "_", given.path.resolve().name.lower()).strip("_")
        return cls(name or plain, chain.final, _square_of(given, chain, text))
