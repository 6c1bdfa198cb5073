"""The fits of every site as one JSON file. It holds no rows."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from musci._base import MusciError
from musci._data import table
from musci._files.documents import MEGABYTE, Format, PathLike, blaming
from musci._files.fields import LABEL, TEXT, Document, Scope, array, record
from musci._files.saved import LINES, RECORD
from musci._results.attempts import Attempt
from musci._results.record import Record

_MARK = re.compile(rb'"format"\s*:\s*"musci network fit"')
_ABOUT = [
    "A fitted model for prediction intervals at each site, or the reason that a site has none.",
    "It holds no patient's row, but small cells are not suppressed.",
]
# This file lists a fit's fields in another order than a fit's own file does.
_KEYS = [*RECORD.parts]
_FIRST = [*_KEYS[: _KEYS.index("model") + 1], "ranked_model"]
_LAST = _KEYS[_KEYS.index("reliance") : _KEYS.index("inference")]
_ORDER = [*_FIRST, *(key for key in _KEYS if key not in _FIRST + _LAST), *_LAST]


def _write_fit(fit: Record, scope: Scope) -> Document:
    document = RECORD.write(fit, scope)
    return {key: document[key] for key in _ORDER if key in document}


def _sites(fields: Scope) -> tuple[dict[str, Any], dict[str, Attempt[Record]]]:
    labels, attempts = {}, {}
    for site in fields.sites:
        name, fit = table.label(site.label), site.fit
        if name in attempts or (fit and table.label(fit.sites[0].label) != name):
            raise MusciError(f"it has two fits for the site {name!r}, or another site's.")
        labels[name], attempts[name] = site.label, Attempt(fit, site.reason, site.warnings)
    return labels, attempts


_SITE = record(
    label=LABEL, reason=TEXT, warnings=LINES, fit=replace(RECORD, write=_write_fit).nullable()
)
NETWORK_FIT = Format(
    "musci network fit",
    record(_sites, sites=array(_SITE, 1_000_000, 1)),
    megabytes=512,
    remedy="Use a file as save() wrote it.",
    if_too_large="Save each site's fit by itself.",
    indent=None,  # sixty sites have sixty times the numbers of one
)


def holds_network(path: PathLike) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as stream:
        return bool(_MARK.search(stream.read(NETWORK_FIT.megabytes * MEGABYTE)))


def save(labels: dict[str, Any], attempts: dict[str, Attempt[Record]], path: PathLike) -> None:
    sites = [
        Scope(attempt, label=labels[name] if type(labels[name]) in (int, float) else name)
        for name, attempt in attempts.items()
    ]
    with blaming(f"Cannot save the fit to {path}"):
        document = NETWORK_FIT.seal(_ABOUT, NETWORK_FIT.body.write({"sites": sites}, None))
    NETWORK_FIT.write(path, document)


def load(path: PathLike) -> tuple[dict[str, Any], dict[str, Attempt[Record]]]:
    """By each site's name, its label as the user gave it, and its fit."""
    return NETWORK_FIT.load(path)
