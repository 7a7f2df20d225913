"""Calls pyreadstat, and decodes the text of a file in its place.

pyreadstat knows only iconv's names of encodings, refuses a file for one bad byte in a label that
nobody reads, and drops bad bytes at the end of a cell. Asked for Latin-1, it keeps every byte.
"""

import codecs
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError, require
from .decoding import AS_WESTERN, not_valid


class Format(NamedTuple):
    """The program that writes a kind of file, and pyreadstat's function for it."""

    program: str
    function: str
    encoding: str | None = None  # if all such files have the same
    decodes_itself: bool = False


class StoredFile:
    """A file, whose text is in the encoding that is ``given``, or else that it declares."""

    def __init__(
        self, path: Path, kind: Format, given: str | None, note: Callable[[str, str], None]
    ) -> None:
        self._path, self._format, self._given, self._note = path, kind, given, note
        self._as_bytes, self._encoding = False, given or kind.encoding
        if not (self._encoding or kind.decodes_itself):
            with contextlib.suppress(InputError):  # other damage shows again at the next read
                self._encoding = self.about().file_encoding
        with contextlib.suppress(LookupError):  # iconv may know a declared name that Python lacks
            codecs.lookup(self._encoding or "utf-8")
            self._as_bytes = not kind.decodes_itself

    def damaged(self, error: Exception | str) -> InputError:
        cause = str(error).partition("\n")[0]
        return InputError(
            f"{self._path.name} cannot be read as a {self._format.program} file ({cause}). "
            "Save it again."
        )

    def read(self, **options: Any) -> Any:
        """The cells and what the file says of them, with all text still to be decoded."""
        library = require("pyreadstat", "files")
        options |= {"encoding": "ISO-8859-1"} if self._as_bytes else {}
        try:
            return getattr(library, self._format.function)(
                self._path, output_format="dict", **options
            )
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise self.damaged(error) from error

    def about(self) -> Any:
        """What the file says of its columns. A catalogue of SAS holds nothing else."""
        whole = self._format.function == "read_sas7bcat"
        return self.read(**({} if whole else {"metadataonly": True}))[1]

    def decode(self, stored: str, is_label: bool = False) -> str:
        """A name, a cell or a label. Labels are often cut within a letter, so they never fail."""
        if not self._as_bytes:
            return stored
        raw, encoding = stored.encode("latin-1"), self._encoding or "utf-8"
        with contextlib.suppress(UnicodeError):
            return raw.decode(encoding)
        if self._given and not is_label:
            raise not_valid(self._path, encoding)
        # Before it took up UTF-8, Stata wrote cp1252 as a rule.
        if not is_label and (self._encoding or self._format.program != "Stata"):
            self._note(
                "encoding",
                f"{self._path.name} has text that is not {encoding}, which is read as cp1252. "
                "If names look wrong, pass its encoding (--encoding).",
            )
        return raw.decode(self._encoding or "cp1252", AS_WESTERN)
