"""The learners that `--learner` names."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from musci._base import MusciError
from musci._cli.options import Group
from musci._settings import MODEL_OPTIONS

# statsmodels' family and link. Its own links for the first two are powers, under which a mean
# can turn negative.
_FAMILIES: dict[str, tuple[str, str, dict[str, float]]] = {
    "gamma": ("Gamma", "Log", {}),
    "inverse-gaussian": ("InverseGaussian", "Log", {}),
    "gaussian": ("Gaussian", "Identity", {}),
    "poisson": ("Poisson", "Log", {}),
    "negative-binomial": ("NegativeBinomial", "Log", {"alpha": 1.0}),
    "tweedie": ("Tweedie", "Log", {"var_power": 1.5}),  # positive, with a mass at zero
    "binomial": ("Binomial", "Logit", {}),
}
_CODE = ("forest", "boosting", "superlearner")
_LEAF = 5  # rows, as in R's randomForest; smaller leaves only follow the noise


def _group(names: Sequence[str]) -> Group:
    text = f"{MODEL_OPTIONS['learner'].help}: {', '.join(names)}"
    return {"learner": {"type": str.lower, "choices": names, "metavar": "NAME", "help": text}}


LEARNER = _group([*sorted(_FAMILIES), *_CODE])
FAMILY = _group(sorted(_FAMILIES))  # only these can travel in a file


def refuse_unsavable(args: argparse.Namespace) -> None:
    if args.save and args.learner in _CODE:
        raise MusciError(
            f"A fit with --learner {args.learner} cannot be written as plain numbers. Leave out "
            "--save and give the rows to predict as --new, or choose a GLM family such as gamma."
        )


def named(name: str | None) -> Any:
    """The learner, without a seed of its own, so that it takes the fit's."""
    if name is None:
        return None
    if name in _FAMILIES:
        from statsmodels.genmod import families

        family, link, options = _FAMILIES[name]
        return getattr(families, family)(getattr(families.links, link)(), **options)
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

    from musci import SuperLearner

    if name == "forest":
        return RandomForestRegressor(min_samples_leaf=_LEAF)
    return HistGradientBoostingRegressor() if name == "boosting" else SuperLearner()
