"""Past a limit, a refusal names it, within 2 GB of memory and without JAX."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import jaxfish
from jaxfish.data.tables import layout, text, workbook
from tests.data.test_layouts import BOTH, book

MB = 2**20
CAPPED = """if True:
    import json, os, resource, sys
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each reserves addresses, which the cap counts
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
    import jaxfish
    for verb, study, keys in json.load(sys.stdin):
        try:
            getattr(jaxfish, verb)(study, **keys)
        except jaxfish.InputError as error:
            print(json.dumps(str(error)))
    assert "jax" not in sys.modules"""


def rows(header, lines):
    return header + "\n" + "\n".join(lines)


def wide(prefix, count, years=(1990,)):
    titles = ",".join(f"{prefix}{i}" for i in range(count))
    return rows(f"year,{titles}", (str(x) + ",2" * count for x in years))


# The study, the file that is replaced, its content, and what the message must hold
FILES = [
    ("albacore", "catch.csv", lambda: "x" * (50 * MB + 1), "limit of 50 MB"),
    ("albacore", "catch.csv", lambda: "year,catch\n" + "1,1\n" * (12 * MB), "1,500,000 rows"),
    ("albacore", "catch.csv", lambda: "year,catch\n" + "1," * (24 * MB), "limit of 1,048,576"),
    ("albacore", "catch.csv", lambda: "a," * (24 * MB), "limit of 1,048,576"),
    ("albacore", "index.csv", lambda: wide("s", 2500), "limit of 2,000 columns"),
    ("albacore", "index.csv", lambda: wide("s", 1900, range(9000)), "6,000,000 cells"),
    ("albacore", "index.csv", lambda: wide("s", 65, [1970]), "the limit is 64"),
    (
        "albacore",
        "catch.csv",
        lambda: rows("year,catch", (f"{x},1" for x in range(1000, 2001))),
        "limit is 1000",
    ),
    ("albacore", "index.csv", lambda: wide("s", 1000, range(1000)), "the limit is 64"),
    (
        "albacore",
        "catch.csv",
        lambda: rows("year,stock,catch", (f"1,{x},1" for x in range(20_001))),
        "20,000",
    ),
    ("albacore", "study.toml", lambda: "#" * (2 * MB + 1), "limit of 2 MB"),
    ("age_comparison", "compositions.csv", lambda: "year,age,value\n1,201,5", "from 0 to 200"),
    ("anchovy", "compositions.csv", lambda: wide("", 300, [2000.5]), "200"),
    ("codlike", "cn.dat", lambda: "1 " * (5 * MB + 1), "limit of 10 MB"),
    ("codlike", "cn.dat", lambda: "1\n" * (4 * MB), "limit of 500,000 lines"),
    ("codlike", "cn.dat", lambda: "cod\n1 2\n1 9000\n1 5\n1\n1", "the limit is 1000"),
]
SETTINGS = [
    ("mse", "albacore", {"replicates": 10**6}, "the limit is 30,000,000"),
    ("mse", "interim_snapper", {"years": 10**6}, "years"),
    ("mse", "interim_snapper", {"population": {"oldest": 10**6}}, "oldest"),
    ("simulate", "albacore", {"replicates": 10**6}, "to 10000"),
    ("forecast", "albacore", {"replicates": 10**9}, "replicates"),
    ("forecast", "albacore", {"years": 10**6}, "200"),
    ("diagnose", "albacore", {"replicates": 10**9}, "replicates"),
    ("tune", "albacore", {"steps": 10**9}, "steps"),
    ("fit", "albacore", {"method": "nuts", "sampler": {"draws": 10**9}}, "100000"),
    ("fit", "age_comparison", {"ages": [1, 10**6]}, "ages"),
    ("fit", "two_component_sardine", {"lengths": [2.5, 24, 1e-7]}, "lengths"),
]


def refusals(calls):
    pytest.importorskip("resource", reason="Windows has no cap on a process's memory")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], input=json.dumps(calls), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [*map(json.loads, done.stdout.splitlines())]


def test_files_past_a_limit(tmp_path):
    for i, (study, name, content, _) in enumerate(FILES):
        (jaxfish.new(study, tmp_path / str(i)) / name).write_text(content())
    found = refusals([("fit", str(tmp_path / str(i)), {}) for i in range(len(FILES))])
    for i, (message, (_, name, _, limit)) in enumerate(zip(found, FILES, strict=True)):
        (tmp_path / str(i) / name).unlink()
        assert name in message
        assert limit in message


def test_settings_past_a_limit():
    for message, (*_, limit) in zip(refusals([x[:3] for x in SETTINGS]), SETTINGS, strict=True):
        assert limit in message


def test_workbooks_past_a_limit(tmp_path):
    with zipfile.ZipFile(
        book(tmp_path / "a.xlsx", Sheet1=BOTH), "a", zipfile.ZIP_DEFLATED
    ) as archive:
        archive.writestr("xl/media/image.bmp", bytes(workbook.LARGEST_UNPACKED))
    book(tmp_path / "b.xlsx", Sheet1=[*BOTH, *[{"XFD": 1}] * 3000])
    unpacked, sparse = refusals([("fit", str(tmp_path / x), {}) for x in ("a.xlsx", "b.xlsx")])
    assert "unpacked, it is larger than the limit of 50 MB" in unpacked
    assert "limit of 2,000 columns" in sparse


def test_the_manual_states_the_readers_limits():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    sizes = (
        text.LARGEST_FILE,
        text.LARGEST_FOREIGN,
        text.LARGEST_SETTINGS,
        workbook.LARGEST_UNPACKED,
    )
    counts = layout.MOST_ROWS, layout.MOST_COLUMNS, layout.MOST_CELLS, text.MOST_LINES
    stated = {*re.findall(r"\d[\d,]*\d|\d", page)}
    assert stated >= {*(str(x // MB) for x in sizes), *(f"{x:,}" for x in counts)}
