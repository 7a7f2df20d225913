"""From the bytes of a text file to pieces of UTF-8 that end in a line feed."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any

from ...errors import InputError, require

PIECE = 2**22
AS_WESTERN = "fastinfl.western"  # a way to handle errors in decoding


def _only_member(path: Path, mode: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise InputError(f"{path.name} holds {len(names)} files. Unpack it, and name one.")
        return archive.open(names[0])


_PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"PK\3\4": _only_member,
    b"\xfd7zXZ": lzma.open,
}
_PACKED |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949", "big5"]


def _western(error: UnicodeError) -> tuple[str, int]:
    """Read the bytes that a codec rejects as Windows' Western letters."""
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(AS_WESTERN, _western)


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is none of Python's encodings of text."""
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}. Try 'cp1252'.") from None


def not_valid(path: Path, encoding: str | None) -> InputError:
    """The error for text that is not in the encoding that was given or marked."""
    return InputError(f"{path.name} is not valid {encoding}. Pass the right encoding (--encoding).")


def _raw_pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        start = stream.read(8)
    opener = next((o for magic, o in _PACKED.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as stream:
            while piece := stream.read(PIECE):
                yield piece
    except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} is damaged ({error}). Copy or pack it again.") from error


def _marked_encoding(start: bytes) -> str | None:
    """The wide encoding that a byte-order mark, or a zero in every other byte, gives away."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset:200:2].count(0) > len(start[:200]) / 4:
            return name
    return None


def _guess_code_page(data: bytes, wanted: Collection[str]) -> str:
    foreign = b"\n".join([line for line in data.split(b"\n") if not line.isascii()][:500])
    if re.search("[^\0-\x7f]", foreign.decode("utf-8", "ignore")):
        stray = foreign.decode("utf-8", "replace")
        if 2 * stray.count("\ufffd") <= len(re.findall("[^\0-\x7f]", stray)):
            return "utf-8"
    for page in _CODE_PAGES:  # a name that the caller spelled settles it
        if any(not name.isascii() and name in foreign.decode(page, "replace") for name in wanted):
            return page
    runs = re.findall(rb"[\x80-\xff]+", foreign)
    if sum(map(len, runs)) < 1.5 * len(runs):  # accents stand alone among plain letters
        return "cp1252"
    words = b" ".join(re.findall(rb"[^,;\t\n]*[\x80-\xff][^,;\t\n]*", foreign))
    best = require("charset_normalizer", "files").from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


class Decoder:
    """Reads a file as UTF-8, or in the encoding that is given, marked or has to be guessed."""

    def __init__(
        self,
        path: Path,
        encoding: str | None,
        wanted: Collection[str],
        note: Callable[[str, str], None],
    ) -> None:
        self._path, self._encoding, self._wanted, self._note = path, encoding, wanted, note
        self._guess: str | None = None

    def _transcoded(self) -> Iterator[bytes]:
        decoder = None
        try:
            for i, piece in enumerate(_raw_pieces(self._path)):
                if not i and (name := self._encoding or _marked_encoding(piece)):
                    decoder = codecs.getincrementaldecoder(name)()
                piece = decoder.decode(piece).encode() if decoder else piece
                yield piece if i else piece.removeprefix(codecs.BOM_UTF8)
            if decoder:
                yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise not_valid(self._path, name) from error

    def _mended(self, lines: bytes) -> bytes:
        if b"\r" in lines:
            lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        try:
            if not lines.isascii():
                lines.decode()
            return lines
        except UnicodeDecodeError:
            self._guess = self._guess or _guess_code_page(lines, self._wanted)
        read_as = "UTF-8 with stray cp1252 letters" if self._guess == "utf-8" else self._guess
        self._note(
            "encoding",
            f"{self._path.name} is not UTF-8, and is read as {read_as}. "
            "If names look wrong, pass its encoding (--encoding).",
        )
        return lines.decode(self._guess, AS_WESTERN).encode()

    def pieces(self) -> Iterator[bytes]:
        """Yield whole lines, a few megabytes at a time."""
        rest = b""
        for piece in self._transcoded():
            end = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
            if end:
                yield self._mended(b"".join([rest, memoryview(piece)[:end]]))
            rest = piece[end:] if end else rest + piece
        if rest:
            yield self._mended(rest + b"\n")
