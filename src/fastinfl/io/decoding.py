"""From the bytes of a text file to pieces of UTF-8 that end in a line feed."""

import bz2
import codecs
import gzip
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import InputError, require
from .reader import HEAD, FileReader

PIECE = 2**22  # bytes: enough to keep a thread busy, and few enough to stay in its cache
# Of those that the library finds equally plausible, the first is taken.
_ENCODINGS = [
    "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32",
    "cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949", "big5",
]  # fmt: skip


def _only_member(path: Path, mode: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise InputError(f"{path.name} holds {len(names)} files. Unpack it, and name one.")
        return archive.open(names[0])


_PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open, b"PK\3\4": _only_member, b"\xfd7zXZ": lzma.open, b"BZh.1AY": bz2.open,
}  # fmt: skip


def _is_utf8(piece: bytes) -> bool:
    try:
        return piece.isascii() or bool(piece.decode())
    except UnicodeDecodeError:
        return False


def _encoding(file: FileReader, piece: bytes, is_wide: bool) -> str:
    """That of the first piece which is not plain UTF-8. A name that the caller spelled decides."""
    lines = itertools.islice(itertools.filterfalse(bytes.isascii, piece.split(b"\n")), HEAD)
    words = itertools.filterfalse(bytes.isascii, re.findall(rb"[@-\xff]{2,}", b" ".join(lines)))
    sample = piece if is_wide else b" ".join(words)
    found = require("charset_normalizer", "files").from_bytes(sample, cp_isolation=_ENCODINGS)
    names = [word for name in file.options.wanted for word in re.findall(r"[^\W\d]+", name)]
    readings = [
        (-sum(name in str(match) for name in names), match.chaos, _ENCODINGS.index(own))
        for match in found
        for own in match.could_be_from_charset
    ]
    if not readings:
        raise InputError(
            f"{file.path.name} is no table. Pass CSV, TSV, Parquet, xlsx, or a Stata, SPSS or SAS "
            "file. If it is text, pass its encoding (--encoding)."
        )
    # Without words there are only signs, such as that of the pound, or single letters.
    encoding = _ENCODINGS[min(readings)[2]] if sample else "cp1252"
    if encoding.startswith(("cp", "gb", "big")):
        file.note(
            "encoding",
            f"{file.path.name} is not UTF-8, and is read as {encoding}. If names look wrong, pass "
            "its encoding (--encoding).",
        )
    return encoding


def _as_utf8(file: FileReader, stream: IO[bytes]) -> Iterator[bytes]:
    encoding, decoder = file.options.encoding, None
    while piece := stream.read(PIECE) + stream.readline(PIECE):
        is_wide = b"\0" in piece[:100]
        if not (encoding or decoder) and (is_wide or not _is_utf8(piece)):
            piece += stream.read(-len(piece) % 4 if is_wide else 0)  # to the end of a character
            encoding = _encoding(file, piece, is_wide)
        decoder = decoder or (codecs.getincrementaldecoder(encoding)() if encoding else None)
        yield decoder.decode(piece).encode() if decoder else piece
    yield decoder.decode(b"", final=True).encode() if decoder else b""


def pieces(file: FileReader) -> Iterator[bytes]:
    """Yield whole lines, a few megabytes at a time."""
    path, rest = file.path, b""
    with path.open("rb") as stream:
        start = stream.read(8)
    opener = next((o for magic, o in _PACKED.items() if re.match(magic, start)), open)
    try:
        with opener(path, "rb") as stream:
            for piece in _as_utf8(file, stream):
                piece = (rest + piece).removeprefix(codecs.BOM_UTF8)
                piece = piece.replace(b"\r\n", b"\n") if b"\r" in piece else piece
                piece = re.sub(b"\r(?=.)", b"\n", piece) if b"\r" in piece else piece
                end = piece.rfind(b"\n") + 1
                rest = piece[end:]
                yield from [piece[:end]] if end else ()
    except UnicodeError as error:
        raise InputError(
            f"{path.name} is not valid {getattr(error, 'encoding', 'text')} throughout. Pass its "
            "encoding (--encoding), or save it as UTF-8."
        ) from error
    except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} is damaged ({error}). Copy or pack it again.") from error
    yield from [rest.removesuffix(b"\r") + b"\n"] if rest else ()
