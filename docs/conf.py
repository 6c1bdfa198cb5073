"""The site: sphinx-build -W --keep-going -E -b html docs docs/_build/html"""

import re
import shutil
import sys
from pathlib import Path

import jupytext

import musci

sys.path.append(str(Path(__file__).parent))

project = "musci"
release = musci.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "_mathml"]
exclude_patterns = ["_build"]

html_theme = "furo"
html_title = f"musci {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_update_mathjax = False

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars; the tests fail a vignette that gives a MusciWarning

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in words
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # keeps the underscore of weights_
napoleon_use_param = False  # parameters that share a description stay together
napoleon_use_rtype = False


def _copy_vignettes() -> None:
    """Sphinx reads only this folder, so each vignette gets a notebook here, which git ignores."""
    here = Path(__file__).parent
    copies = here / "vignettes"
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    (copies / ".gitignore").write_text("*\n")
    for source in (here.parent / "vignettes").glob("*.py"):
        notebook = jupytext.read(source)
        for cell in notebook.cells:
            if cell.cell_type == "markdown":  # its links are written to work in the repository
                text = cell.source.replace("](../docs/", "](../")
                cell.source = re.sub(r"\]\((\w+)\.py\)", r"](\1.ipynb)", text)
        jupytext.write(notebook, copies / f"{source.stem}.ipynb")


_copy_vignettes()
