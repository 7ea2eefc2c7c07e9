"""The <init> and <event> blocks of a Les Houches file, found by the rules of XML.

An XML parser would refuse most real files, whose headers hold a bare < or &, and a message needs
the line's number. So the markup is scanned here: tags count wherever they stand and may span
lines, comments hide what they hold, and whatever is not a tag is text.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxme.errors import InputError
from jaxme.io.text import numbered_lines

MAX_BLOCK_CHARACTERS = 2**22
_MAX_TAG_CHARACTERS = 10_000
_NAME = r"[A-Za-z_][\w:.-]*+"
_ATTRIBUTES = r"""(?:[^<>"']++|"[^"<]*+"|'[^'<]*+')*+"""
_MARKUP = re.compile(rf"<!--|<!\[CDATA\[|<(/?{_NAME})({_ATTRIBUTES})>")
_UNFINISHED_TAG = re.compile(rf"</?{_NAME}[^<]*+\Z")
_ID = re.compile(r"""\bid\s*=\s*(["'])(.*?)\1""", re.DOTALL)
_ENDINGS = {"<!--": "-->", "<![CDATA[": "]]>"}
_STRUCTURE = ("init", "event", "eventgroup", "leshouchesevents")

Line = tuple[int, str]


class Block(NamedTuple):
    """An <init> or <event>, with its lines of data up to any inner tag."""

    tag: str
    start: int
    lines: list[Line]
    grouped: bool  # inside an <eventgroup>
    #: The text of each <wgt> by its id, and of a <weights> list under that name
    weights: dict[str, str]


def _tokens(path: Path) -> Iterator[tuple[int, str, str, str]]:
    """(line, tag, attributes, text): the tag in lower case or "", and the line's text before it."""
    ending = ""  # what closes the comment or CDATA section that is open
    carried = ""  # the start of a tag that goes on in the next line
    opened = 0
    for number, line in numbered_lines(path):
        if not (ending or carried or "<" in line):
            yield number, "", "", line
            continue
        rest, text = carried + line, ""
        while True:
            if ending:
                inside, closed, rest = rest.partition(ending)
                if ending == "]]>":
                    text += inside
                if not closed:
                    break
                ending = ""
            if not (match := _MARKUP.search(rest)):
                break
            text += rest[: match.start()]
            rest = rest[match.end() :]
            if match[0] in _ENDINGS:
                ending, opened = _ENDINGS[match[0]], number
            elif not match[2].endswith("/"):
                yield number, match[1].lower(), match[2], text
                text = ""
        unfinished = _UNFINISHED_TAG.search(rest)
        carried = unfinished[0] if unfinished and len(rest) < _MAX_TAG_CHARACTERS else ""
        yield number, "", "", text + rest.removesuffix(carried)
    if ending:
        raise InputError(f"{path} is truncated: line {opened} opens what no {ending} closes")


def _weight_name(tag: str, attributes: str) -> str:
    if tag == "wgt" and (found := _ID.search(attributes)):
        return found[2].strip()
    return tag if tag == "weights" else ""


def blocks(path: Path) -> Iterator[Block]:
    """The blocks in order. What a <header> holds is not looked at."""
    block: Block | None = None
    collecting = in_header = grouped = closed = False
    number = characters = 0
    weight = ""  # the name of the one that is being read
    for number, tag, attributes, text in _tokens(path):
        if block and (collecting or weight) and (data := text.partition("#")[0].strip()):
            if collecting:
                block.lines.append((number, data))
            else:
                block.weights[weight] = f"{block.weights.get(weight, '')} {data}"
            characters += len(data) + 1
            if characters > MAX_BLOCK_CHARACTERS:
                raise InputError(
                    f"{path}, line {block.start}: the <{block.tag}> block is above the limit of "
                    f"{MAX_BLOCK_CHARACTERS} characters"
                )
        if not tag:
            continue
        collecting = False
        weight = _weight_name(tag, attributes)
        if in_header or (tag == "header" and not block):
            in_header = tag != "/header"
        elif block and tag == "/" + block.tag:
            yield block
            block = None
        elif tag in ("/event", "/init") or (block and tag.lstrip("/") in _STRUCTURE):
            raise InputError(f"{path}, line {number}: unexpected <{tag}>; it is corrupt")
        elif tag in ("event", "init"):
            block = Block(tag, number, [], grouped, {})
            collecting, closed, characters = True, False, 0
        elif tag.lstrip("/") == "eventgroup":
            grouped = tag == "eventgroup"
        elif tag.lstrip("/") == "leshouchesevents":
            closed = tag == "/leshouchesevents"
    if not closed:
        missing = "</header>" if in_header else "</LesHouchesEvents>"
        raise InputError(
            f"{path} is truncated: it ends at line {number} without {missing}. "
            "Copy it again, or remove any unfinished event and add that line."
        )
