"""The shipped data, and downloads from a server that the test starts on 127.0.0.1."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import pandas as pd
import pytest
from support import data_path

import capjax as cj
from capjax.datasets import SHA256

TABLE = pd.DataFrame({"TOTAL_SUB": [1.0, 4.0], "C_TYPE": pd.Categorical(["Beef", "Dairy"])})


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Serves a file of our own as farmsubmission.rda, whose checksum is expected."""
    (served := tmp_path / "served").mkdir()
    pytest.importorskip("rdata").write_rda(file := served / "farmsubmission.rda", {"farms": TABLE})
    monkeypatch.setitem(SHA256, file.stem, hashlib.sha256(file.read_bytes()).hexdigest())
    monkeypatch.setenv("CAPJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        fetch = partial(cj.datasets.fetch, base_url=f"http://127.0.0.1:{server.server_port}")
        kept = tmp_path / "cache" / "data" / file.name
        yield SimpleNamespace(fetch=fetch, file=file, kept=kept, requests=requests)
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_if_damaged(mirror, capfd):
    for _ in range(2):
        assert mirror.fetch("FarmSubmission").to_dict("list") == TABLE.to_dict("list")
    assert mirror.requests == ["/farmsubmission.rda"]
    mirror.kept.write_bytes(b"damaged")
    assert len(mirror.fetch("farmsubmission")) == 2
    assert capfd.readouterr() == ("", "")


def test_a_wrong_checksum_keeps_nothing(mirror, tmp_path):
    mirror.file.write_bytes(b"something else")
    with pytest.raises(cj.InputError, match=r"was not kept.*SHA256"):
        mirror.fetch("farmsubmission", cache_dir=tmp_path / "other")
    assert not list((tmp_path / "other").iterdir())


def test_failures_name_the_remedy(mirror):
    with pytest.raises(OSError, match=r"Cannot download.*404.*Put the file there"):
        mirror.fetch("carcassubmission")
    with pytest.raises(cj.InputError, match="Did you mean 'farmsubmission'"):
        mirror.fetch("farmsubmissions")


@pytest.mark.parametrize("name", SHA256)
def test_checksums_are_those_of_the_published_files(name):
    assert hashlib.sha256(data_path(f"{name}.rda").read_bytes()).hexdigest() == SHA256[name]


@pytest.mark.parametrize(
    ("name", "seen", "size"),
    [
        ("golf_tees", 162, 250),
        ("cottontails", 76, 135),
        ("insurance", 1621, 9461),
        ("apprehensions", 1880, None),
        ("butterflies", 620, None),
    ],
)
def test_frequency_tables(name, seen, size):
    table = cj.datasets.frequency_table(name)
    assert (table["units"].sum(), table.attrs["true_size"]) == (seen, size)


def test_the_register_depends_only_on_its_seed():
    assert cj.datasets.register().equals(cj.datasets.register())
    assert not cj.datasets.register().equals(cj.datasets.register(seed=8))
    assert cj.datasets.register()["contacts"].min() == 1


def test_the_households_are_as_described():
    people = cj.datasets.households()
    assert people.equals(cj.datasets.households())
    assert not people.equals(cj.datasets.households(seed=8))
    assert (people.groupby("household")[["year", "district"]].nunique() == 1).all(axis=None)
    lacking = people["age"].isin(["", "?"]).groupby(people["contacts"] == 1).mean()
    assert lacking.tolist() == pytest.approx([0.05, 0.22], abs=0.01)
    homes = people.groupby("household")["contacts"].agg(["first", "last", "size"])
    pairs = homes.query("size > 1")
    assert pairs["first"].corr(pairs["last"]) > 4 / len(pairs) ** 0.5  # Four standard errors.
