"""Runs a command: results to stdout or a file, notes to stderr, and errors in one line."""

import atexit
import gc
import io
import os
import shutil
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .. import text
from ..errors import InfluenceWarning, InputError, check_count
from ..fitting.constructors import fit_file, refit
from ..fitting.fit import Fit, model_of
from ..markup import FOR_PAPERS
from ..saving import check_output, replacing
from . import results
from .arguments import UsageError, build_parser
from .commands import COMMANDS
from .demo import run_demo
from .results import Naming

_FILE_OPTIONS = (
    "response", "predictors", "weights", "id", "formula", "omit", "categorical", "na_values",
    "keep_default_na", "decimal", "encoding", "sheet", "absorb", "cluster", "vcov", "family",
    "link", "offset", "panel", "singletons", "reml", "zero_values", "skip_lines", "keep_totals",
    "workers",
)  # fmt: skip


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {text.printable(' '.join(str(message).splitlines()), 20_000)}", file=sys.stderr)


@contextmanager
def _notes() -> Iterator[list[str]]:
    """Show each warning once, as a plain note."""
    said: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.append(str(message))
            _say("note", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InfluenceWarning)
        warnings.showwarning = show
        yield said


def _readable(name: str, stack: ExitStack) -> str | Path:
    """The input, saved first if it is a pipe, since it is read more than once."""
    if name != "-" and not Path(name).is_fifo() and not Path(name).is_char_device():
        return name
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "input")
    piped = name == "-"
    with open(0 if piped else name, "rb", closefd=not piped) as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy


def _check_outputs(options: Namespace, inputs: Sequence[Path]) -> None:
    targets = [check_output(path, inputs).resolve() for path in (options.out, options.html) if path]
    if len(set(targets)) < len(targets):
        raise UsageError("--out and --html name the same file. Give each its own.")


def _settle_format(options: Namespace) -> None:
    suffix = Path(options.out or "").suffix.lower()
    if suffix in (".parquet", ".xlsx", ".xls"):
        raise UsageError(f"--out cannot write {suffix}. Use .csv, .tsv or .json.")
    if suffix in (".html", ".htm"):
        raise UsageError("--out does not write pages. Use --html.")
    options.format = options.format or (
        suffix[1:] if suffix in (".csv", ".tsv", ".json") else "table"
    )


def _fit(options: Namespace, stack: ExitStack) -> tuple[Fit, Naming]:
    given = {name: getattr(options, name) for name in _FILE_OPTIONS}
    groups = getattr(options, "groups", None)
    if groups and options.predictors is None and options.response:
        given["omit"] = [*(options.omit or []), *groups]  # their dummies would all be singular
    fit = fit_file(_readable(options.file, stack), intercept=not options.no_intercept, **given)
    naming = Naming(fit)
    if options.without:
        fit = refit(fit, naming.positions(options.without, "--without"), workers=options.workers)
    return fit, naming


def _run(options: Namespace, notes: list[str], stack: ExitStack) -> None:
    _settle_format(options)
    if getattr(options, "top", None) is not None:
        check_count("--top", options.top)
    _check_outputs(options, [Path(options.file)])
    fit, naming = _fit(options, stack)
    inputs = model_of(fit).source.paths
    _check_outputs(options, inputs)
    result = COMMANDS[options.command](fit, naming, options)
    if options.format == "table":
        content: str | bytes = results.as_text(result, fit, naming)
    elif options.format == "json":
        content = results.as_json(result, fit, naming, notes)
    elif options.format in FOR_PAPERS:
        content = results.as_markup(result, naming, options.format)
    else:
        content = results.as_csv(result, naming, "," if options.format == "csv" else "\t")
        numbers = " Their numbers are counted from 1." if naming.labelled else ""
        if "row" in result.tables[0] or "rows" in result.tables[0]:
            _say("note", naming.sentence + numbers)
    if options.html:
        page = results.as_html(result, fit, naming)
        with replacing(options.html, inputs) as stream:
            stream.write(page)
    if options.out:
        with replacing(options.out, inputs) as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
    elif isinstance(content, str):
        sys.stdout.write(content)
    else:
        sys.stdout.buffer.write(content)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``fastinfl`` command, and return its exit status."""
    atexit.register(gc.freeze)  # or Python spends a fifth of a short run on garbage at its exit
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _notes() as notes, ExitStack() as stack:
            gc.freeze()  # all that is imported stays, so the collector need not look at it
            stack.callback(gc.unfreeze)
            options = build_parser().parse_args(arguments)
            if options.command == "demo":
                run_demo()
            else:
                _run(options, notes, stack)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough; keep Python from flushing again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    except (InputError, ImportError, OSError) as error:
        _say("error", error)
        return 2 if isinstance(error, UsageError) else 1
    except MemoryError:
        _say("error", "Out of memory. The commands screen, outliers and report need the least.")
        return 1
    except Exception as error:
        _say("error", f"A fault in fastinfl, not in your input: {type(error).__name__}: {error}")
        return 70
    return 0
