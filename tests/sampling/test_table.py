import re
from pathlib import Path

import psomh
from psomh.sampling.samplers import SAMPLERS


def test_the_table_of_methods_has_every_sampler_and_true_short_names():
    page = (Path(__file__).parents[2] / "docs" / "samplers.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`[^|]+) \|([^|]*)\|", page.split("\n## ")[1], flags=re.MULTILINE)
    listed = [name for names, _ in rows for name in re.findall(r"`(.+?)`", names)]
    assert sorted(listed) == psomh.samplers()
    for name, short in rows:
        if short.strip():
            assert SAMPLERS.resolve(short.strip(" `"))[0] == name.strip("`")
