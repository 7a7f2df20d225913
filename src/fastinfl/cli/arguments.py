"""The commands' options and help."""

import argparse
import re
import textwrap
from typing import Any, NoReturn

from .. import __version__
from ..errors import InputError
from ..estimators.glm.family import FAMILIES, LINKS
from ..markup import FOR_PAPERS
from ..measures.catalogue import CATALOGUE, RULES
from ..search.branching import STATISTICS
from ..search.overturn.finding import TARGETS
from ..variance.covariance import VARIANCES

_EXAMPLES = {
    "report": [
        "fastinfl report homes.csv --response price --id address",
        'fastinfl report homes.xlsx --formula "log(price) ~ area + C(rooms)" --html report.html',
        "fastinfl report patients.csv --response died --family binomial",
        "fastinfl report states.csv --formula 'y ~ law | state + year' --cluster state --coef law",
    ],
    "outliers": [
        "fastinfl outliers homes.csv --response price --id address",
        "fastinfl outliers sales/ --response revenue --alpha 0.01 --out suspects.csv",
    ],
    "screen": [
        "fastinfl screen homes.csv --response price --by studentized_external --top 10",
        "fastinfl screen sales/ --response revenue --predictors price,region --out worst.csv",
        "fastinfl screen panel.csv --response invest --absorb firm year --cluster firm",
    ],
    "scan": [
        "fastinfl scan homes.csv --response price --size 2-4 --by cooks_d",
        "fastinfl scan homes.csv --response price --size 3 --by coef --coef area --exclude 17",
    ],
    "groups": ["fastinfl groups panel.csv --response invest --group firm"],
    "leave-out": [
        "fastinfl leave-out panel.csv --formula 'y ~ x | firm' --cluster firm --coef x",
        "fastinfl leave-out trade.csv --formula 'y ~ x' --coef x --groups seller --groups buyer",
        "fastinfl leave-out trial.csv --response y --coef dose --groups site --format latex",
    ],
    "test": [
        "fastinfl test cars.csv --formula 'price ~ power + type' --coef type",
        "fastinfl test calls.csv --response call --family binomial --coef 'ame(experience)'",
        "fastinfl test calls.csv --response call --family binomial --exponentiate",
    ],
    "overturn": [
        "fastinfl overturn trial.csv --response y --coef dose --target significance",
        "fastinfl overturn panel.csv --formula 'y ~ x' --coef x --groups firm --timeout 60",
    ],
}


class UsageError(InputError):
    """Options that do not make sense."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.endswith("required: FILE"):  # a list of columns takes every word after it
            message += ". Name it right after the command"
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def _sizes(given: str) -> range:
    found = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", given)
    if not found or not 0 < int(found[1]) <= int(found[2] or found[1]):
        raise argparse.ArgumentTypeError(
            f"{given!r} is not a size such as 3 or a range such as 2-4"
        )
    return range(int(found[1]), int(found[2] or found[1]) + 1)


def _list(group: Any, flag: str, metavar: str, meaning: str) -> None:
    group.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=meaning)


def _shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, xlsx, Stata or Parquet; a folder or pattern; - for stdin",
    )
    model = parser.add_argument_group("the model")
    either = model.add_mutually_exclusive_group(required=True)
    either.add_argument("--response", "-y", metavar="COLUMN", help="the column to explain")
    either.add_argument("--formula", help="such as 'log(y) ~ x + C(g)'; its terms are Python code")
    _list(model, "--predictors", "COLUMN", "by default all other columns; text becomes dummies")
    _list(model, "--omit", "COLUMN", "columns that are not predictors")
    _list(model, "--categorical", "COLUMN", "columns of categories that look like numbers")
    _list(model, "--absorb", "COLUMN", "factors with fixed effects, as in firm state:year")
    _list(model, "--cluster", "COLUMN", "for the errors; two columns for two ways")
    model.add_argument(
        "--singletons",
        choices=("keep", "drop"),
        default="keep",
        help="rows that are alone in an absorbed level (default: keep)",
    )
    model.add_argument(
        "--reml",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="fit a formula with (1 | g) by REML, or by maximum likelihood",
    )
    model.add_argument("--vcov", metavar="KIND", help=f"standard errors: {', '.join(VARIANCES)}")
    model.add_argument(
        "--family", metavar="NAME", help=f"{', '.join(FAMILIES)} (default: the first)"
    )
    model.add_argument(
        "--link", metavar="NAME", help=f"{', '.join(LINKS)} (default: the family's canonical one)"
    )
    model.add_argument(
        "--offset",
        metavar="COLUMN",
        help="added as it is; for a log, put offset(log(t)) in --formula",
    )
    _list(model, "--panel", "COLUMN", "the unit and the time, for l(x), f(x) and d(x) in --formula")
    model.add_argument("--weights", metavar="COLUMN", help="weights for the rows")
    model.add_argument("--no-intercept", action="store_true", help="fit through the origin")
    _list(model, "--id", "COLUMN", "row labels, as in name or firm year")
    _list(model, "--without", "ROW", "rows to leave out of the fit, by label or else by number")
    reading = parser.add_argument_group("where the file leaves doubt")
    _list(reading, "--na-values", "TEXT", "further spellings of missing: -999 unknown")
    reading.add_argument(
        "--no-default-na", action="store_false", dest="keep_default_na", help="NA is a category"
    )
    _list(reading, "--zero-values", "TEXT", "spellings of zero, such as -")
    _list(reading, "--skip-lines", "LINES", "that are no part of the table: 2-3 15-")
    reading.add_argument("--keep-totals", action="store_true", help="sums of other rows are data")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    reading.add_argument("--encoding", help="such as cp1251")
    reading.add_argument("--sheet", help="the sheet of a workbook")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--format",
        choices=("table", "csv", "tsv", "json", *FOR_PAPERS),
        help="default: as --out ends, or else table",
    )
    output.add_argument("--out", metavar="PATH", help="write there, and not to stdout")
    output.add_argument("--html", metavar="PATH", help="also save a self-contained page")
    output.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")


def _command(commands: Any, name: str, summary: str, top: int | None = None) -> Any:
    """Add a command that reads a file, and return the group for its own options."""
    examples = "\n".join("  " + line for line in _EXAMPLES[name])
    if name == "screen":
        examples += "\n\nmeasures:\n" + textwrap.indent(
            textwrap.fill(", ".join(CATALOGUE), 76), "  "
        )
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        usage=f"fastinfl {name} FILE (--response COLUMN | --formula FORMULA) [options]",
        epilog="examples:\n" + examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    own = parser.add_argument_group(f"the {name}" if name in ("report", "scan") else name)
    _shared(parser)
    if top is not None:
        listed = f"how many to list (default: {top or 'all, or 20 in a table'})"
        own.add_argument("--top", type=int, default=top or None, metavar="N", help=listed)
    return own


def _exclude(group: Any, what: str) -> None:
    _list(group, "--exclude", "ROW", f"rows that stay in the fit but out of the {what}")


def _alpha(group: Any) -> None:
    group.add_argument("--alpha", type=float, default=0.05, help="the level (default: 0.05)")


def _repeated(group: Any, flag: str, metavar: str, meaning: str, required: bool = False) -> None:
    group.add_argument(flag, action="append", required=required, metavar=metavar, help=meaning)


def _coef(group: Any, required: bool = True) -> None:
    meaning = "a coefficient, 'a - b', 'a / b' or 'ame(x)'; a term, or repeat it, for a joint test"
    _repeated(group, "--coef", "NAME", meaning, required)


def _groups(group: Any, meaning: str) -> None:
    _repeated(group, "--groups", "COLUMN", f"{meaning}; repeat it for labels in several columns")


def _time_limit(group: Any, meaning: str) -> None:
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help=meaning)


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command."""
    parser = _Parser(
        prog="fastinfl",
        description="Which rows, alone or together, drive a regression?",
        epilog="examples:\n  fastinfl demo\n" + "".join(f"  {e[0]}\n" for e in _EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fastinfl {__version__}")
    commands = parser.add_subparsers(
        dest="command", metavar="COMMAND", required=True, prog="fastinfl"
    )
    commands.add_parser("demo", help="try it on a small real data set and a million made-up rows")

    report = _command(commands, "report", "say which rows to look at, and why", 3)
    _coef(report, required=False)
    _groups(report, "with --coef (default: the clusters)")
    _exclude(report, "pairs and triples")
    _alpha(report)
    _time_limit(report, "for the pairs and triples, or with --coef for all")

    _alpha(_command(commands, "outliers", "find outliers, even those that hide each other", 0))

    screen = _command(commands, "screen", "list the most extreme rows by one measure", 20)
    screen.add_argument("--by", default="cooks_d", metavar="MEASURE", help="default: cooks_d")
    _exclude(screen, "list")
    screen.add_argument("--rule", choices=RULES, default="standard", help="for the cut-offs")
    _alpha(screen)

    scan = _command(commands, "scan", "find the subsets of rows that matter most together", 10)
    scan.add_argument("--size", type=_sizes, default="2", help="such as 3 or 2-4 (default: 2)")
    scan.add_argument("--by", metavar="STATISTIC", help=f"{', '.join(STATISTICS)} (default: f)")
    _repeated(scan, "--coef", "NAME", "one coefficient or linear contrast, for --by coef")
    scan.add_argument("--direction", choices=("increase", "decrease"), help="default: toward zero")
    _exclude(scan, "subsets")
    scan.add_argument("--max-p", type=float, metavar="P", help="list only p-values under this")
    scan.add_argument("--method", choices=("auto", "exhaustive"), default="auto", help="same list")
    _time_limit(scan, "for each size; then the best so far are listed")

    groups = _command(commands, "groups", "delete each group of rows in turn", 0)
    meaning = "the column of groups; repeat it for labels in several columns"
    groups.add_argument(
        "--group", action="append", dest="groups", required=True, metavar="COLUMN", help=meaning
    )
    groups.add_argument(
        "--by",
        default="cooks_d",
        metavar="STATISTIC",
        help="default: cooks_d, for which partial_cooks_d stands in if a group empties a level",
    )

    leave_out = _command(commands, "leave-out", "give a coefficient without each group or row", 0)
    _coef(leave_out)
    _groups(leave_out, "default: the clusters, or each row")
    _alpha(leave_out)

    test = _command(commands, "test", "test coefficients, functions of them, or several jointly")
    _coef(test, required=False)
    test.add_argument("--exponentiate", action="store_true", help="give odds or rate ratios")
    _alpha(test)

    overturn = _command(commands, "overturn", "find few rows that overturn a conclusion")
    _coef(overturn)
    overturn.add_argument(
        "--target",
        choices=TARGETS,
        help="default: sign, or significance for a joint test; "
        "a reversal is significant with the opposite sign",
    )
    _alpha(overturn)
    overturn.add_argument(
        "--max-fraction",
        type=float,
        metavar="SHARE",
        help="of the rows or groups, at most (default: 0.5)",
    )
    _time_limit(overturn, "for the proof that fewer rows do not do (default: fixed work)")
    _groups(overturn, "delete whole groups, such as firms")
    overturn.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="for search and proof together"
    )
    return parser
