"""Start R, or say what is missing and how to install it."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from musci._base import MusciError

INSTALL_RPY2 = 'With R 4.5 or later run: pip install rpy2. With an older R: pip install "rpy2<3.6".'


def start_r() -> ModuleType:
    """rpy2's low-level interface, with R running.

    Unlike ``rpy2.robjects``, it keeps no conversion rules that a new thread would lack.
    """
    problems = []
    home = os.environ.get("R_HOME")
    if home and not Path(home).is_dir():
        problems.append(f"R_HOME is {home!r}, which is not a folder. Unset it, or point it at R.")
    elif not home and not shutil.which("R") and os.name != "nt":  # Windows has a registry entry.
        problems.append(
            "R is not installed, or not on the PATH. Install it (on Debian or Ubuntu: "
            "apt-get install r-base-dev), or set R_HOME."
        )
    if find_spec("rpy2") is None:
        problems.append(f"rpy2 is not installed. {INSTALL_RPY2}")
    if problems:
        raise MusciError(" ".join(problems))
    try:
        interface = import_module("rpy2.rinterface")
        with warnings.catch_warnings():
            # A worker inherits the variables that its parent's R set, and its own R sets them anew.
            warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
            interface.initr()
    except Exception as error:  # A mismatch surfaces as cffi's own error class, among others.
        # rpy2 3.6 is three distributions, and a plain downgrade leaves two of them in the way.
        raise MusciError(
            f"rpy2 is installed but cannot load this R ({error}). First run: pip uninstall rpy2 "
            f"rpy2-rinterface rpy2-robjects. {INSTALL_RPY2}"
        ) from error
    return interface


def missing_packages(names: Sequence[str]) -> MusciError:
    quoted = ", ".join(f'"{name}"' for name in names)
    subject = "The R package {} is" if len(names) == 1 else "The R packages {} are"
    advice = f"install.packages(c({quoted}))"
    if list(names) == ["MuSCI"]:
        advice = 'remotes::install_github("yiliu1998/MuSCI"), or give the path of MuSCI.R as source'
    return MusciError(f"{subject.format(quoted)} not installed. In R, run {advice}.")
