"""A fit's record as a JSON file. It holds no rows."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from musci._base import MusciError
from musci._data.network import Counts
from musci._data.recipe import Recipe
from musci._data.support import Support
from musci._estimators.thresholds import Thresholds
from musci._files import predictors, recipes, schemas
from musci._files.documents import Document, Format, PathLike, blaming
from musci._files.vectors import MOST_COLUMNS, extended, named, vector
from musci._results.record import Description, Record, SiteRecord
from musci._scores.model import ScoreModel
from musci._settings import MAX_FOLDS, METHODS, POPULATIONS, SCORES, SIDES

_MANY = 1_000_000
_FIGURES = ("effective_size", "threshold", "threshold_se", "rating", "weight")
_COUNT = schemas.optional(schemas.whole())
_LINES = schemas.array(schemas.text(), _MANY)
_DIFFERENCES = schemas.optional(schemas.mapping(schemas.EXTENDED, MOST_COLUMNS))
COUNTS = schemas.fields(observed=_COUNT, missing=_COUNT, left_out=_COUNT)
LABEL: schemas.Schema = {"type": ["string", "number"]}

_DESCRIPTION = schemas.fields(
    formula=schemas.text(),
    site=schemas.text(),
    method=schemas.one_of(METHODS),
    score=schemas.one_of(SCORES),
    side=schemas.one_of(SIDES),
    population=schemas.one_of(POPULATIONS),
    alpha=schemas.FRACTION,
    folds=schemas.whole(2, MAX_FOLDS),
    split=schemas.optional(schemas.FRACTION),
    random_state=schemas.whole(),
)
_SITE = schemas.fields(
    label=LABEL,
    counts=COUNTS,
    **dict.fromkeys(_FIGURES, schemas.EXTENDED),
    note=schemas.text(),
    before=_DIFFERENCES,
    after=_DIFFERENCES,
)
FIT = Format(
    "musci fit",
    {
        "description": _DESCRIPTION,
        "design": recipes.RECIPE,
        "levels": recipes.LEVELS,
        "text_values": schemas.mapping(_LINES, MOST_COLUMNS),
        "support": schemas.fields(
            levels=schemas.mapping(_LINES, MOST_COLUMNS),
            ranges=schemas.mapping(schemas.array(schemas.number(), 2, 2), MOST_COLUMNS),
            patterns=schemas.array(_LINES, _MANY),
        )
        | {"required": ["levels", "ranges"]},
        "model": schemas.fields(
            location=predictors.PREDICTOR,
            folds=schemas.array(schemas.fields(**predictors.YARDSTICK), MAX_FOLDS, 1),
        ),
        "threshold_se": schemas.EXTENDED,
        "effective_size": schemas.number(0),
        "balance_terms": schemas.array(schemas.text(), MOST_COLUMNS),
        "sites": schemas.array(_SITE, _MANY, 1),
        "warnings": _LINES,
        "notes": _LINES,
        "thresholds": schemas.fields(
            alphas=schemas.array(schemas.FRACTION, _MANY, 1),
            values=schemas.array(schemas.EXTENDED, _MANY, 1),
        ),
    },
    megabytes=256,
    remedy="Use a file as Results.save() wrote it.",
)
_ABOUT = [
    "A fitted model for prediction intervals: its formula, its coefficients, the threshold at "
    "each error rate, and a summary of each site.",
    "It holds no patient's row, but small cells are not suppressed: it is for the target's use.",
]


def save(record: Record, path: PathLike) -> None:
    with blaming(f"Cannot save the fit to {path}"):
        model = record.model
        if not isinstance(model, ScoreModel):
            raise MusciError(
                f"your own score, {record.description.score}, is code and cannot be written as "
                "plain numbers. Fit with a built-in score, or pickle the results, which keeps the "
                "patients' rows too."
            )
        design = recipes.write_recipe(Recipe(record.outcome, record.design, groups=record.groups))
        names = recipes.column_names(record.design)
        document = FIT.seal(
            _ABOUT,
            description=asdict(record.description),
            design=design,
            levels=record.design.levels,
            text_values=record.seen,
            support={key: part for key, part in asdict(record.support).items() if part is not None},
            model={
                "location": predictors.write_predictor(model.location, names),
                "folds": [predictors.write_yardstick(fold, names) for fold in model.yardsticks],
            },
            threshold_se=extended(record.threshold_se),
            effective_size=float(record.effective_size),
            balance_terms=record.basis,
            sites=[_write_site(site, record.basis) for site in record.sites],
            warnings=record.warnings,
            notes=record.notes,
            thresholds={
                "alphas": record.thresholds.alphas.tolist(),
                "values": [extended(value) for value in record.thresholds.values],
            },
        )
    FIT.write(path, document)


def load(path: PathLike) -> Record:
    found = FIT.read(path)
    with FIT.refusing(path):
        call, basis = Description(**found["description"]), found["balance_terms"]
        recipe = recipes.read_recipe(found["design"]).update(levels=found["levels"])
        design = recipe.design
        names = recipes.column_names(design)
        if set(found["text_values"]) != set(design.columns) & set(design.text):
            raise MusciError("its text_values are not those of the formula's text columns.")
        return Record(
            description=call,
            outcome=recipe.outcome,
            design=design,
            seen=found["text_values"],
            support=Support(**found["support"]),
            model=ScoreModel(
                predictors.read_predictor(found["model"]["location"], names),
                [
                    predictors.read_yardstick(fold, names, call.score, call.side)
                    for fold in found["model"]["folds"]
                ],
                call.side,
            ),
            thresholds=_read_thresholds(found["thresholds"]),
            threshold_se=float(found["threshold_se"]),
            effective_size=float(found["effective_size"]),
            sites=[_read_site(site, basis) for site in found["sites"]],
            basis=basis,
            warnings=found["warnings"],
            notes=found["notes"],
            groups=recipe.groups,
        )


def _read_thresholds(found: Document) -> Thresholds:
    alphas, values = (np.array(found[name], dtype=float) for name in ("alphas", "values"))
    if len(alphas) != len(values) or (np.diff(alphas) <= 0).any() or not (values > -np.inf).all():
        raise MusciError("its thresholds are not one number for each of increasing alphas.")
    return Thresholds(alphas, values)


def _write_site(site: SiteRecord, basis: list[str]) -> Document:
    return {
        "label": site.label,
        "counts": asdict(site.counts),
        **{name: extended(getattr(site, name)) for name in _FIGURES},
        "note": site.note,
        "before": None if site.before is None else named(basis, map(extended, site.before)),
        "after": None if site.after is None else named(basis, map(extended, site.after)),
    }


def _read_site(found: Document, basis: list[str]) -> SiteRecord:
    before, after = (
        None if found[name] is None else vector(basis, found[name], "balance figures")
        for name in ("before", "after")
    )
    return SiteRecord(
        label=found["label"],
        counts=Counts(**found["counts"]),
        **{name: float(found[name]) for name in _FIGURES},
        note=found["note"],
        before=before,
        after=after,
    )
