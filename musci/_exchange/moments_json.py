"""A source's outline and moments as JSON, and the checks that their numbers are possible."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from musci._base import Array
from musci._exchange.levels import Coding
from musci._files import schemas, vectors_json
from musci._files.distributions_json import expanded_names, read_power
from musci._files.documents import Document, require
from musci._nuisances.curves import TERMS
from musci._scores.power import NAMES, Power
from musci._sites.messages import Moments, MomentsRequest, Outline

SLACK = 1e-6  # for rounding
_RESPONSES = ("outcome", "log_scale")
_SIZE = schemas.number(0)
_RESPONSE = {
    "mean": schemas.number(),
    "residual_variance": _SIZE,
    "products": vectors_json.PARTLY_NAMED,
}


def series(largest: float) -> schemas.Schema:
    return schemas.array(schemas.number(-largest - SLACK, largest + SLACK), 1 + TERMS, 1 + TERMS)


_TRANSFORM = schemas.fields(
    outcome=schemas.fields(variance=_SIZE, **_RESPONSE),
    log_scale=schemas.fields(**_RESPONSE),
    residual_series=series(1),
    loss=schemas.optional(_SIZE),
)
OUTLINE = {
    "means": vectors_json.PARTLY_NAMED,
    "deviations": schemas.mapping(schemas.optional(_SIZE), vectors_json.MOST_COLUMNS),
    "measurements": schemas.array(schemas.text(), vectors_json.MOST_COLUMNS),
    "typical": schemas.number(),
    "nonnegative": schemas.BOOLEAN,
}
MOMENTS = {
    "patients": schemas.whole(1),
    "finished": schemas.since(2, schemas.optional(schemas.whole(1))),
    "cut_short": schemas.since(2, schemas.optional(schemas.BOOLEAN)),
    "step": schemas.since(2, _SIZE),
    "top": schemas.number(),
    "nonnegative": schemas.BOOLEAN,
    "means": vectors_json.PARTLY_NAMED,
    "cross_products": schemas.mapping(vectors_json.PARTLY_NAMED, vectors_json.MOST_COLUMNS),
    "transforms": schemas.mapping(schemas.optional(_TRANSFORM), len(NAMES)),
}


def write_outline(outline: Outline, names: Sequence[str]) -> Document:
    return {
        "means": _known(names, outline.means),
        "deviations": _known(names, outline.deviations),
        "measurements": [
            name for name, is_one in zip(names, outline.curved, strict=True) if is_one
        ],
        "typical": float(outline.typical) + 0.0,
        "nonnegative": bool(outline.nonnegative),
    }


def read_outline(found: Document, names: Sequence[str]) -> Outline:
    means, deviations = (
        vectors_json.vector(names, found[key], key) for key in ("means", "deviations")
    )
    require(
        np.array_equal(np.isnan(means), np.isnan(deviations)), "its means are withheld unevenly"
    )
    varying = {name for name, deviation in zip(names, deviations, strict=True) if deviation > 0}
    require(set(found["measurements"]) <= varying, "one of its measurements does not vary")
    curved = np.array([name in found["measurements"] for name in names], dtype=bool)
    return Outline(means, deviations, curved, float(found["typical"]), found["nonnegative"])


def write_moments(moments: Moments, request: MomentsRequest, coding: Coding) -> Document:
    names = expanded_names(request.expansion, coding.columns)
    survival = coding.recipe.outcome.event is not None

    def transform(at: int) -> Document | None:
        if np.isnan(moments.levels[at, 0]):
            return None
        responses: Document = {
            response: {
                "mean": float(moments.levels[at, j]),
                **({} if j else {"variance": float(moments.squares[at])}),
                "residual_variance": float(moments.variances[at, j]),
                "products": _known(names, moments.products[at, j]),
            }
            for j, response in enumerate(_RESPONSES)
        }
        loss = None if np.isnan(moments.losses[at]) else float(moments.losses[at])
        return responses | {"residual_series": (moments.shapes[at] + 0.0).tolist(), "loss": loss}

    return {
        "patients": moments.patients,
        **({"finished": moments.finished, "cut_short": moments.cut_short} if survival else {}),
        **({"step": moments.step} if moments.step else {}),
        "top": moments.top + 0.0,
        "nonnegative": moments.nonnegative,
        "means": _known(names, moments.means),
        "cross_products": write_gram(names, moments.gram),
        "transforms": {NAMES[p.exponent]: transform(at) for at, p in enumerate(request.powers)},
    }


def read_moments(found: Document, request: MomentsRequest, coding: Coding) -> Moments:
    names, patients = expanded_names(request.expansion, coding.columns), int(found["patients"])
    means, gram = vectors_json.vector(names, found["means"], "means"), read_gram(names, found)
    wanted = [NAMES[power.exponent] for power in request.powers]
    parts = vectors_json.in_order(wanted, found["transforms"], "transforms")
    require(any(parts), "it has no moments of the outcome")
    require((found.get("finished") or 0) <= patients, "more patients finished than it has")
    gone = np.isnan(means)
    even = np.array_equal(gone, np.isnan(np.diag(gram))) and np.isnan(gram[gone]).all()
    require(bool(even), "its cross_products are withheld unevenly")

    count = len(parts)
    levels, variances = np.full((2, count, 2), np.nan)
    products, shapes = np.full((count, 2, len(names)), np.nan), np.full((count, 1 + TERMS), np.nan)
    squares, losses = np.full((2, count), np.nan)
    for at, part in enumerate(parts):
        if part is None:
            continue
        for j, response in enumerate(part[name] for name in _RESPONSES):
            levels[at, j], variances[at, j] = response["mean"], response["residual_variance"]
            products[at, j] = vectors_json.vector(names, response["products"], "products")
        squares[at], shapes[at] = part["outcome"]["variance"], part["residual_series"]
        losses[at] = np.nan if part["loss"] is None else part["loss"]
        require(bool((np.isnan(products[at]) == gone).all()), "its products are withheld unevenly")
        most = np.sqrt((np.diag(gram) + SLACK) * patients * (squares[at] + SLACK)) * (1 + SLACK)
        require(not (np.abs(products[at, 0]) > most).any(), "no rows could have its products")
        require(abs(shapes[at, 0] - 1) < SLACK, "its residual_series is not that of a distribution")
    outcome = levels, products, variances, squares, shapes, losses
    rest = float(found.get("step", 0)), float(found["top"]), found.get("cut_short", False)
    finished = found.get("finished") and int(found["finished"])
    return Moments(patients, finished, means, gram, *outcome, *rest, found["nonnegative"])


def read_powers(found: list[Document]) -> list[Power]:
    powers = [read_power(power) for power in found]
    require(len({p.exponent for p in powers}) == len(powers), "it names a transform twice")
    return powers


def write_gram(names: Sequence[str], gram: Array) -> Document:
    """The lower triangle."""
    return vectors_json.named(
        names, [_known(names[: k + 1], row[: k + 1]) for k, row in enumerate(gram)]
    )


def read_gram(names: Sequence[str], found: Document) -> Array:
    gram = np.zeros((len(names), len(names)))
    for at, row in enumerate(
        vectors_json.in_order(names, found["cross_products"], "cross_products")
    ):
        values = vectors_json.vector(names[: at + 1], row, "cross_products")
        gram[at, : at + 1] = gram[: at + 1, at] = values
    known = np.nan_to_num(gram)
    squares = np.diag(known)
    most = np.outer(squares, squares) * (1 + SLACK)
    possible = (squares >= 0).all() and (known**2 <= most).all()
    require(bool(possible), "no rows could have its cross_products")
    return gram


def _known(names: Sequence[str], values: Array) -> Document:
    return vectors_json.partly_named(names, values, ~np.isnan(values))
