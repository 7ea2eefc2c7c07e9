"""How large an input may be, judged from a file's own index before its data are unpacked."""

import re

from jaxme.errors import InputError

#: Jets or leptons stored in one event.
MAX_OBJECTS = 256
#: In a generator's record of one event, and how its columns are named
MAX_PARTICLES = 10_000
_OF_A_RECORD = re.compile(r"(.*/)?(GenPart|Particle)([._].*)?", re.IGNORECASE)
#: Characters in an event id, or in any other cell that holds one value.
MAX_TEXT = 256
MAX_LINE_LENGTH = 100_000
#: Twice what the longest list or text that is allowed can take.
MAX_ROW_BYTES = 16 * MAX_OBJECTS

# Files count their bytes per block of rows, so one huge row can hide among many small ones. Such
# a block gives itself away: it is far larger than its rows explain, and it packs like a constant,
# which measured momenta never do.
_USUAL_ROW_BYTES = 128
_UNEXPLAINED_BYTES = 2**25
_PACKING = 100
# A block of few rows may still hold headers and statistics.
_OVERHEAD_BYTES = 2**20


def check_block(source: str, column: str, rows: int, unpacked: int, packed: int) -> None:
    """Refuse a block of ``rows`` rows that must hold one far above the limits.

    ``packed`` and ``unpacked`` are its sizes in the file and in memory.
    """
    is_record = _OF_A_RECORD.fullmatch(column)
    longer = MAX_PARTICLES / MAX_OBJECTS if is_record else 1
    impossible = unpacked > rows * longer * MAX_ROW_BYTES + _OVERHEAD_BYTES
    unexplained = unpacked - rows * longer * _USUAL_ROW_BYTES > _UNEXPLAINED_BYTES
    if impossible or (unexplained and unpacked > _PACKING * packed):
        limit = f"{MAX_OBJECTS} objects or {MAX_TEXT} characters"
        raise InputError(
            f"{source}: column {column} would unpack to {unpacked / 1e6:.0f} MB for {rows} row(s). "
            f"A list or text in it is far above the limit of "
            + (f"{MAX_PARTICLES} particles" if is_record else limit)
        )
