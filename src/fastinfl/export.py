"""Tables as CSV that a spreadsheet opens without running anything."""

from typing import TYPE_CHECKING

from .errors import require

if TYPE_CHECKING:
    import polars as pl


def csv_bytes(frame: "pl.DataFrame", header: bool = True, separator: str = ",") -> bytes:
    """UTF-8, with an apostrophe before any text that a spreadsheet would take for a formula."""
    polars = require("polars", "files")
    frame = frame.with_columns(polars.col(polars.Duration).dt.to_string())
    text = polars.col(polars.String)
    formula = text.str.contains(r"^(\s*[=+@-]|[\t\r])") & ~text.str.contains(r"^-[0-9.]+$")
    safe = polars.when(formula).then(text.str.replace("^", "'")).otherwise(text)
    return frame.with_columns(safe).write_csv(include_header=header, separator=separator).encode()
