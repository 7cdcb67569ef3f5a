"""From the command's words to the library's arguments."""

import dataclasses
import re
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import capjax
from capjax.errors import InputError, choose, listing
from capjax.families.catalogue import expand_broad, get_family
from capjax.families.distribution import Distribution
from capjax.families.family import Family, zero_truncated
from capjax.families.options import row_sources
from capjax.files.reading import ReadOptions, read_numbered
from capjax.solvers.control import Control
from capjax.tables import formulas
from capjax.tables.events.logs import Log, read_log
from capjax.tables.frames import IDENTIFIERS, column_name

_AS_GIVEN = (
    "weights",
    "weight_type",
    "subset",
    "method",
    "penalty",
    "exposure",
    "max_count",
    "censored_at",
)
_FAMILY_FILE = re.compile(r"(.+\.py)(?::(\w+))?")


def split_commas(texts: Iterable[str]) -> list[str]:
    """Return the items of an option that may be repeated, or given as a list with commas."""
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def read_file(args: Namespace, text: Iterable[str] = ()) -> pd.DataFrame:
    """Read the file's table, labelled by row number. Keep the columns `text` as text too."""
    options = ReadOptions(
        sep=args.sep,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        header_row=args.header_row,
        skip_rows=[int(n) if n.isdecimal() else n for n in split_commas(args.skip_rows)],
        names=args.names and split_commas([args.names]),
        missing=args.missing or None,
        text=[*args.text, *args.exact, *args.id, *text],
    )
    frame = read_numbered(sys.stdin.buffer if args.file == "-" else args.file, options)
    return frame.astype({column_name(name, frame.columns): "category" for name in args.exact})


def conditions(args: Namespace) -> list[str]:
    """Return the conditions of --subset and of each --contrast."""
    return [text for pair in [[args.subset], *args.contrast] for text in pair if text]


def quotable(condition: str, args: Namespace) -> str:
    """Return a condition as a report may show it, which must name nobody."""
    is_private = any(formulas.mentions(condition, name) for name in args.id)
    return "(a condition on identifiers)" if is_private else condition


def anonymous(log: Log, units: pd.DataFrame, text: str) -> pd.DataFrame:
    """Label units by their first row in the file. Keep only the identifiers that `text` names."""
    named = [key for key in log.keys if formulas.mentions(text, key)]
    units.attrs[IDENTIFIERS] = named
    return log.by_first_row(units.reset_index(named) if named else units)


def read_data(args: Namespace, families: Iterable[Family]) -> pd.DataFrame:
    """Read the file's units, or with --id count its sightings by identifier."""
    frame = read_file(args)
    if not args.id:
        return frame
    response, terms = formulas.split(args.formula)
    columns = [*args.offset, *args.strata, *args.columns, args.exposure, args.weights, args.cluster]
    given = _by_name(args.columns, "--columns", None)
    columns += [name for family in families for name in row_sources(family, given).values()]
    uses = [terms, *args.formulas, *conditions(args), *columns]
    text = " ".join(filter(None, uses))
    named = [name for name in frame if formulas.mentions(text, name) and name not in args.id]
    if (name := response.strip("`")) in frame:
        raise InputError(
            f"With --id, the left of the formula names the new counts, but {name!r} is already a "
            "column. Choose another name."
        )
    covariates = None if re.search(r"\B\.\B", text) else named
    log = read_log(frame, args.id, args.occasion, covariates, args.varying or "error")
    return anonymous(log, log.counts(name), text)


def families_of(args: Namespace) -> list[Family]:
    """Return the families that were named, built in or from Python files."""
    sources = ((name, _FAMILY_FILE.fullmatch(name)) for name in _family_names(args))
    named = [_from_file(Path(m[1]), m[2]) if m else name for name, m in sources]
    return list(map(get_family, expand_broad(named)))


def family_files(args: Namespace) -> list[str]:
    """Return the Python files that --family names."""
    return [m[1] for name in _family_names(args) if (m := _FAMILY_FILE.fullmatch(name))]


def _family_names(args: Namespace) -> list[str]:
    texts = args.family or ["ztpoisson"]
    return [name for text in texts for name in split_commas([text]) or [text]]


def _from_file(path: Path, name: str | None) -> Family:
    """Return the named or only family that a file defines. Truncate a distribution at zero."""
    defined = {k: v for k, v in run_file(path).items() if isinstance(v, Family | Distribution)}
    if name is None:
        own = {k: v for k, v in defined.items() if getattr(capjax, k, None) is not v}
        defined = {k: v for k, v in own.items() if isinstance(v, Family)} or own
    if not defined:
        raise InputError(
            f"{path} defines no family. Decorate a log-probability with @cj.distribution(...)."
        )
    if name is None and len(defined) > 1:
        raise InputError(f"{path} defines {listing(defined)}. Choose one, as in {path}:NAME.")
    if name not in defined:
        name = next(iter(defined)) if name is None else choose("family", name, defined)
    model = defined[name]
    return model if isinstance(model, Family) else zero_truncated(model)


def run_file(path: Path) -> dict[str, Any]:
    """Run a Python file, and return the names that it defines."""
    import jax

    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    namespace: dict[str, Any] = {"__name__": "capjax_family", "__file__": str(path)}
    sys.path.append(str(path.parent))  # For its neighbours, as when Python runs a script.
    try:
        with jax.enable_x64(True):  # Or its constants would be rounded to float32.
            exec(compile(source, str(path), "exec"), namespace)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    return namespace


def fit_options(args: Namespace, first: str) -> dict[str, Any]:
    """Return the keywords of `estimate_popsize`. `first` is the parameter meant by default."""
    fixed = _by_name(split_commas(args.fixed), "--fixed", None)
    return {
        "formulas": _by_name(args.formulas, "--formulas", None),
        "links": _by_name(args.links, "--links", first),
        "offset": _offsets(args.offset, first),
        "columns": _by_name(args.columns, "--columns", None),
        "fixed": {name: _number(f"--fixed {name}", text) for name, text in fixed.items()},
        "start": args.start and [_number("--start", text) for text in split_commas([args.start])],
        "control": control_of(args),
        **{name: getattr(args, name) for name in _AS_GIVEN},
    }


def _offsets(texts: list[str], first: str) -> Any:
    """Read --offset. A lone column or expression goes to each family's own first parameter."""
    lone = len(texts) == 1 and not re.match(r"\s*\w+\s*=(?!=)", texts[0])
    return texts[0] if lone else _by_name(texts, "--offset", first)


def _by_name(texts: Iterable[str], flag: str, default: str | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        match = re.fullmatch(r"\s*([\w-]+)\s*[=~]\s*(.+)", text, re.DOTALL)
        name, value = (match[1], match[2]) if match else (default, text)
        if name is None:
            form = "'omega ~ sex'" if flag == "--formulas" else "NAME=VALUE"
            raise InputError(f"{flag} takes the form {form}, not {text!r}.")
        if name in pairs:
            raise InputError(f"{flag} is given twice for {name}.")
        pairs[name] = value
    return pairs


def run_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords that say how refits are run, in a bootstrap or elsewhere."""
    devices = args.devices
    return {
        "batch_size": args.batch_size,
        "devices": int(devices) if devices and devices.isdecimal() else devices,
        "progress": False if args.no_progress else None,
    }


def control_of(args: Namespace) -> Control:
    """Read the settings of --control."""
    given = _by_name(split_commas(args.control), "--control", None)
    known = [field.name for field in dataclasses.fields(Control)]
    settings: dict[str, Any] = {}
    for key, text in given.items():
        name = choose("control setting", key.replace("-", "_"), known)
        if name == "trace":
            settings[name] = choose("value of trace", text, ("true", "false")) == "true"
        else:
            settings[name] = _number(f"--control {name}", text)
    return Control(**settings)


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes numbers, not {text!r}.") from None
