"""Every file that a release wrote opens whole, and stays whole when it is saved again."""

import re

import pytest

import psomh

from .answers import quiet, wrong_answers
from .releases import HERE, RELEASES, ids, module, records

FITS = records("fits.json")
SLOW = re.compile(r"sampled_labels|to_arviz\(log_likelihood|kind='(link|response)'|advice")
"""Questions that are asked of the first file only. Quicker ones read the same parts of a copy."""


@pytest.mark.parametrize("saved_again", [False, True], ids=["as-written", "saved-again"])
@pytest.mark.parametrize(("release", "name", "recorded"), FITS, ids=ids(FITS))
def test_a_file_gives_the_same_answers(release, name, recorded, saved_again, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = HERE / release / "fits" / f"{name}.psomh"
    if saved_again:
        psomh.load(path).save(path := tmp_path / "again.psomh")
        recorded = {text: answer for text, answer in recorded.items() if not SLOW.search(text)}
    with quiet():
        found = wrong_answers(recorded, module(release, "saved").namespace(name, path))
    assert not found, "\n".join(found)


@pytest.mark.parametrize("release", RELEASES)
def test_every_file_has_its_answers(release):
    files = {path.stem for path in (HERE / release / "fits").glob("*.psomh")}
    assert files and files == {name for at, name, _ in FITS if at == release}
