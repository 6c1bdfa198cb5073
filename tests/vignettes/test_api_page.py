import re
from pathlib import Path

import musci
import r_bridge


def test_the_api_reference_has_every_public_name():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"\.\. auto\w+:: ([\w.]+)", page))
    public = {f"{m.__name__}.{name}" for m in (musci, musci.compat, r_bridge) for name in m.__all__}
    assert public - listed == {"musci.compat"}  # its one function is listed instead
