"""Whatever is done to a file, reading it gives a study or an InputError."""

import os
import random
import re
import shutil
import zipfile

import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.study import bundled
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from tests.data.test_foreign import BIOLOGY
from tests.data.test_layouts import CAUGHT, SEEN, book
from tests.stored import FORMAT_1

TRIES = int(os.environ.get("JAXFISH_FUZZ", 12))  # for each file
VALUES = """0 -1 1 2 3 0.5 -0.5 99 200 1000 9999 1e9 1e308 -1e308 1e-320 nan inf NA -999 1,5 1.2.3 x " ""
    # [] {} [1] [2,1] [[1,2]] {a=1} true "a" "estimate" "none" 1990-01-01 year age stock 12+ ² \u0663 %"""
_WORD = re.compile(r"[\w.+-]+")


def damaged(text, rng):
    """With a few values replaced, or lines or columns moved."""
    lines = text.split("\n")
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.choice([rng.randrange(len(lines)), rng.randrange(min(len(lines), 8))])
        move, words = rng.random(), [*_WORD.finditer(lines[at])]
        if move < 0.7 and words:
            word = words[-1] if move < 0.2 else rng.choice(words)
            new = rng.choice([*VALUES.split(), "", rng.choice(words)[0]])
            lines[at] = lines[at][: word.start()] + new + lines[at][word.end() :]
        elif move < 0.78:
            lines.insert(at, rng.choice(lines))
        elif move < 0.86 and len(lines) > 1:
            del lines[at]
        elif move < 0.92:
            lines = lines[: at + 1]
        else:
            i, new = rng.randrange(6), rng.choice([[], [""], ["0"], [rng.choice(VALUES.split())]])
            lines[1:] = [",".join([*(c := x.split(","))[:i], *new, *c[i + 1 :]]) for x in lines[1:]]
    return "\n".join(lines)


def fuzz(path, read, text=None, write=None):
    text, rng, refused = text or path.read_text("latin-1"), random.Random(path.name), 0
    write = write or (lambda x: path.write_text(x, "utf-8"))
    for _ in range(TRIES):
        write(damaged(text, rng))
        try:
            read()
        except InputError:
            refused += 1
    write(text)
    return refused


@pytest.mark.parametrize("name", bundled.folders())
def test_the_files_of_a_bundled_study(tmp_path, name):
    folder = shutil.copytree(bundled.folders()[name], tmp_path / name)
    paths = sorted(x for x in folder.iterdir() if x.suffix != ".md")
    read = open_experiment if len(paths) == 1 else open_study
    read = jaxfish.advice if name == "category_3" else read
    assert sum(fuzz(path, lambda: read(folder)) for path in paths) > 0


def test_the_files_of_other_programs(tmp_path, reference):
    asap, synthesis, sam = (
        shutil.copyfile(x := next(reference.rglob(pattern)), tmp_path / x.name)
        for pattern in ("snema_yellowtail.dat", "*.ss", "nscod/own/config.json")
    )
    keys = BIOLOGY | {"stock_synthesis": synthesis}
    assert fuzz(asap, lambda: open_study(asap))
    assert fuzz(synthesis, lambda: open_study(None, keys))
    assert fuzz(sam, lambda: open_study(next(reference.rglob("nscod")), {"sam_config": sam}))


@pytest.mark.parametrize("part", ["xl/workbook.xml", "xl/worksheets/sheet2.xml"])
def test_a_workbook(tmp_path, part):
    with zipfile.ZipFile(path := book(tmp_path / "a.xlsx", catch=CAUGHT, index=SEEN)) as source:
        parts = {name: source.read(name) for name in source.namelist()}

    def write(text):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (parts | {part: text}).items():
                archive.writestr(name, content)

    assert fuzz(path, lambda: open_study(path), parts[part].decode().replace("><", ">\n<"), write)


@pytest.mark.parametrize("name", ["fit", "diagnose", "forecast", "tune", "variants"])
def test_a_stored_result(tmp_path, name):
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    paths = sorted([*folder.glob("*.json"), folder / "series.csv"])
    assert sum(fuzz(x, lambda: jaxfish.load(folder)) for x in paths if x.exists())
