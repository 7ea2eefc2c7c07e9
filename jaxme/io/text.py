"""Bytes to numbered lines: compression, encodings and line ends, for every text format."""

import io
import json
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xopen import xopen

from jaxme.errors import InputError
from jaxme.io.limits import MAX_LINE_LENGTH

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}\b))")


@contextmanager
def _decompressed(path: Path) -> Iterator[Any]:
    try:
        # A file without a name is known by its content, whatever it is called.
        with open(os.open(path, os.O_RDONLY), "rb") as file, xopen(file, "rb", threads=0) as stream:
            yield stream
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is truncated or corrupt ({error}). Copy it again.") from error


def first_bytes(path: Path) -> bytes:
    """The start of the content, decompressed."""
    with _decompressed(path) as stream:
        return stream.read(64)


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number from 1. Undecodable bytes, harmless in comments, become U+FFFD."""
    encoding = json.detect_encoding(first_bytes(path))
    with _decompressed(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 2), ""), 1):
            if "\0" in line:
                raise InputError(
                    f"{path}, line {number}: binary data. The file is corrupt, or is not CSV, "
                    "Parquet, ROOT, LHE or LHCO."
                )
            if len(line.rstrip("\n")) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH} characters"
                )
            yield number, line.replace("\ufeff", "").replace("\x1a", "")


def read_text(path: Path, limit: int) -> str:
    """The whole content, with plain line ends, if it unpacks to at most ``limit`` bytes."""
    with _decompressed(path) as stream:
        content = stream.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{path} holds more text than the limit of {limit // 2**20} MB")
    text = content.decode(json.detect_encoding(content), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_numbers(text: str) -> str:
    """Rewrite Fortran's exponents (1.5D+02, 1.5-100) and the typographic minus for ``float``."""
    return _FORTRAN_EXPONENT.sub("e", text.replace("\u2212", "-"))


def numbers(where: str, line: str, names: tuple[str, ...]) -> list[float]:
    """The leading numbers of a line, one per name, or a message that names the faulty one."""
    words = line.split()
    if len(words) < len(names):
        raise InputError(
            f"{where}: column {names[len(words)]} is missing, with {len(words)} of {len(names)} "
            "values on the line. The file is truncated or corrupt."
        )
    values = []
    for name, word in zip(names, words, strict=False):
        try:
            values.append(float(plain_numbers(word)))
        except ValueError:
            raise InputError(f"{where}, column {name}: {word[:40]!r} is not a number") from None
    return values
