"""`fetch` and `--real`. Every download is from a server on 127.0.0.1 that the test itself starts."""

import hashlib
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pandas as pd
import pytest
from scipy import stats
from support import DATA, ROOT, command, needs_shared, write

import modelspec
from modelspec.workflows.fetch import downloading
from modelspec.workflows.fetch.declaration import read_declaration

# Invented: a title above the header, a repeated header, stray spaces, two spellings of a site, and old line ends.
NETS = (
    b"Pond survey\r\rDay,Site,Site,Net,Species,Length (cm),Left,Right\r"
    b"10/3/05,n,1,a,newt,2.8,1,2\r"
    b"10/3/05,N,1,a ,Newt,3.1,3,4\r"
    b"10/4/05,n,1,b,newt,NA,5,6\r"
    b"10/4/05,s,2,a,frog,9.9,7,8\r"
    b"1/12/06,s,2,a,newt,4.5,9,10\r"
)
DECLARATION = """
    credit: The field station.
    licence: CC BY 4.0.
    files:
      nets:
        url: {address}/authors/v1/nets.csv
        sha256: {sha256}
        header: 3
        dates: mdy
        columns: [Day, Site, Site number, Net, Species, Length, Left, Right]
    tables:
      newts:
        replaces: newts-simulated.csv
        from: nets
        keep: {{Species: newt}}
        columns:
          day: {{from: Day, as: date}}
          site: {{from: Site, as: upper}}
          length_mm: {{from: Length, times: 10, plus: 1}}
      effort:
        replaces: effort-stand-in.csv
        from: nets
        columns: {{site: Site}}
        count_distinct: {{nets: [Net]}}
      sides:
        replaces: sides-simulated.csv
        from: nets
        keep: {{Site: s}}
        columns: {{species: Species, count: [Left, Right]}}
    by_hand:
      rain:
        replaces: rain-invented.csv
        needs: A column `mm`.
        sources: The weather service.
"""
SPEC = """
    modelspec: 1
    data:
      newts: {file: newts-simulated.csv, rows: newt, delimiter: ";"}
    parameters: {mean: flat()}
    values: {mean: 30}
    observe:
      newts.length_mm: normal(mean, 10)
"""
REAL_LOGLIK = stats.norm.logpdf([29, 32, 46], 30, 10).sum()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        content = server.files.get(unquote(self.path.rpartition("/")[2]))
        if server.fault == "silent":
            server.finished.wait()
        elif content is None:
            self.send_error(404)
        else:
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[:40] if server.fault == "cut" else content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """The mirror of every test here, with a cache of the test's own for data. Compiled kernels stay where they are."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.fault = {"nets.csv": NETS}, [], None
        server.finished = threading.Event()
        server.address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("MODELSPEC_MIRROR", server.address)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("modelspec.workflows.fetch.cache.cache_folder", lambda: tmp_path / "cache")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


@pytest.fixture
def pond(tmp_path, server):
    folder = tmp_path / "mine" / "pond"
    folder.mkdir(parents=True)
    write(folder, "entry.yaml", "title: Our pond\nruns: [{spec: pond.yaml, method: mle}]\n")
    write(folder, "real-data.yaml", DECLARATION.format(address=server.address, sha256=hashlib.sha256(NETS).hexdigest()))
    write(folder, "pond.yaml", SPEC)
    write(folder, "newts-simulated.csv", "site;length_mm\nN;10\nS;20\n")
    for name in ("effort-stand-in", "sides-simulated", "rain-invented"):
        write(folder, f"{name}.csv", "mm\n1\n")
    return folder


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache" / "data" / "pond"


def files_in(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def test_originals_become_the_declared_tables(pond, cache):
    outcome = command("fetch", pond)
    assert outcome.status == 0
    assert "The field station." in outcome.out and "CC BY 4.0." in outcome.out and "The weather service." in outcome.err
    assert (cache / "newts.csv").read_text().splitlines() == [
        "day,site,length_mm",
        "2005-10-03,N,29",
        "2005-10-03,N,32",
        "2005-10-04,N,",
        "2006-01-12,S,46",
    ]
    assert (cache / "effort.csv").read_text() == "site,nets\nn,2\ns,1\n"
    assert (cache / "sides.csv").read_text() == "species,count\nfrog,7\nfrog,8\nnewt,9\nnewt,10\n"


def test_a_file_is_downloaded_once(pond, server):
    assert command("fetch", "pond", "--catalogue", pond.parent, "--json").json["downloaded"] == ["nets.csv"]
    assert modelspec.fetch(pond).downloaded == []
    assert server.asked == ["/nets.csv"]


def test_without_a_mirror_the_declared_address_is_used(pond, server, monkeypatch):
    monkeypatch.delenv("MODELSPEC_MIRROR")  # this entry's own address is the test's server too
    modelspec.fetch(pond)
    assert server.asked == ["/authors/v1/nets.csv"]


def test_the_option_comes_before_the_variable(pond, server):
    assert command("fetch", pond, "--mirror", f"{server.address}/copies/").status == 0
    assert server.asked == ["/copies/nets.csv"]


@pytest.mark.parametrize("mirror", ["", "copies", "file:///copies", "http://"])
def test_a_mirror_that_is_no_address_is_refused(pond, server, mirror):
    outcome = command("fetch", pond, "--mirror", mirror)
    assert outcome.status == 2 and "E501" in outcome.err and server.asked == []


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("absent", "answered 404"),
        ("other", "wrong SHA-256"),
        ("cut", "broke off"),
        ("silent", "did not answer"),
        ("unreachable", "could not be reached"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_how_to_do_without(pond, cache, server, monkeypatch, fault, reason):
    server.fault = fault
    server.files = {"absent": {}, "other": {"nets.csv": NETS.replace(b"2.8", b"2.9")}}.get(fault, server.files)
    if fault == "silent":
        monkeypatch.setattr(downloading, "PATIENCE_SECONDS", 0.1)
    with socket.socket() as deaf:  # ours, and not listening
        deaf.bind(("127.0.0.1", 0))
        if fault == "unreachable":
            monkeypatch.setenv("MODELSPEC_MIRROR", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        outcome = command("fetch", pond)
        by_hand = cache / "originals" / "nets.csv"
        assert outcome.status == 2 and "E507" in outcome.err and reason in outcome.err
        assert str(by_hand) in outcome.err and "/authors/v1/nets.csv" in outcome.err
        assert files_in(cache) == []

        by_hand.write_bytes(NETS)
        assert command("fetch", pond, "--json").json["downloaded"] == []
    assert modelspec.load(pond / "pond.yaml", real=True).loglik().loglik == pytest.approx(REAL_LOGLIK)


def test_a_wrong_file_placed_by_hand_is_named_and_never_used(pond, cache, server):
    (cache / "originals").mkdir(parents=True)
    (cache / "originals" / "nets.csv").write_bytes(NETS.replace(b"\r", b"\n"))
    server.files = {}
    assert "has another hash" in command("fetch", pond).err
    assert files_in(cache) == ["nets.csv"]
    server.files = {"nets.csv": NETS}
    assert modelspec.fetch(pond).downloaded == ["nets.csv"]


def test_a_cache_that_cannot_be_made(pond, tmp_path):
    (tmp_path / "cache").write_text("a file")
    outcome = command("fetch", pond)
    assert outcome.status == 2 and "MODELSPEC_CACHE" in outcome.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sha256: ", "sha256: x", "not a SHA-256"),
        ("url: http", "url: file", "not the address of a file"),
        ("v1/nets.csv", "v1/..%2Fnets.csv", "not the address of a file"),
        ("licence: CC BY 4.0.\n", "", "need a licence"),
        ("  sides:", "  ../sides:", "cannot name this table"),
        ("sides-simulated", "newts-simulated", "replaced twice"),
        ("sides-simulated", "gone", "there is no file"),
        ("from: nets", "from: net", "Did you mean `nets`?"),
        ("from: Length", "from: Lenght", "Did you mean `Length`?"),
        ("Species: newt", "Species: toad", "no row of nets.csv"),
        ("Site number, ", "", "has 8 columns"),
        ("species: Species", "species: [Species, Net, Day]", "made from 2 columns"),
        ("plus: 1", "as: date", "both a number and"),
        ("keep:", "kep:", "Did you mean `keep`?"),
    ],
)
def test_a_faulty_declaration_is_placed_and_writes_no_table(pond, cache, old, new, message):
    edit(pond / "real-data.yaml", old, new)
    outcome = command("fetch", pond)
    assert outcome.status == 2 and message in outcome.err and "real-data.yaml:" in outcome.err
    assert not list(cache.glob("*.csv"))


def test_real_never_downloads(pond, server, tmp_path):
    outcome = command("loglik", pond / "pond.yaml", "--real")
    assert outcome.status == 2 and "E508" in outcome.err and f"modelspec fetch {pond}" in outcome.err
    assert server.asked == [] and not (tmp_path / "cache").exists()


def test_real_swaps_the_table_and_carries_the_credit(pond, tmp_path):
    modelspec.fetch(pond)
    mine = write(tmp_path, "mine.yaml", "extends: mine/pond/pond.yaml\n")
    outcome = command("loglik", mine, "--real", "--json")
    assert outcome.json["loglik"] == pytest.approx(REAL_LOGLIK)
    assert "The field station." in outcome.err and "SIMULATED" not in outcome.err
    assert "SIMULATED" in command("loglik", mine).err


def test_data_comes_before_real(pond):
    given = f"newts={pond / 'newts-simulated.csv'}"
    found = command("loglik", pond / "pond.yaml", "--real", "--data", given, "--json").json
    assert found["loglik"] == pytest.approx(stats.norm.logpdf([10, 20], 30, 10).sum())


def test_a_sweep_on_real_data_outlives_the_cache(pond, cache, tmp_path):
    modelspec.fetch(pond)
    assert command("sweep", pond, "--real", "--out", tmp_path / "out", "--jobs", 1).status == 0
    (cache / "newts.csv").unlink()
    fit = modelspec.open_results(tmp_path / "out").fit()
    assert fit.parameters.estimate["mean"] == pytest.approx((29 + 32 + 46) / 3, rel=1e-5)
    assert sorted(fit.fitted().observed) == [29, 32, 46]
    assert "The field station." in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("change", ["table", "recipe", "record"])
def test_a_stale_table_is_refused_until_it_is_fetched_again(pond, cache, server, change):
    modelspec.fetch(pond)
    file, old, new = {
        "table": (cache / "newts.csv", "29", "92"),
        "recipe": (pond / "real-data.yaml", "as: upper", "as: lower"),
        "record": (cache / "fetched.json", "{", "["),
    }[change]
    edit(file, old, new)
    with pytest.raises(modelspec.SpecError, match="modelspec fetch"):
        modelspec.load(pond / "pond.yaml", real=True)
    modelspec.fetch(pond)
    assert modelspec.load(pond / "pond.yaml", real=True).loglik().loglik == pytest.approx(REAL_LOGLIK)
    assert len(server.asked) == 1


def test_real_and_invented_tables_are_not_mixed(pond, cache):
    modelspec.fetch(pond)
    wet = "extends: pond.yaml\ndata:\n  $rain:\n    with: {rain: {file: FILE, rows: day}}\n"
    wet += "grid: {factors: {rain: [without, with]}}\n"
    write(pond, "other-invented.csv", "mm\n1\n")
    unknown = write(pond, "unknown.yaml", wet.replace("FILE", "other-invented.csv"))
    assert "knows no real data" in command("check", unknown, "--real").err
    by_hand = write(pond, "wet.yaml", wet.replace("FILE", "rain-invented.csv"))
    outcome = command("check", by_hand, "--real")
    assert outcome.status == 2 and "A column `mm`." in outcome.err and str(cache / "rain.csv") in outcome.err
    write(cache, "rain.csv", "mm\n7\n")
    outcome = command("check", by_hand, "--real")
    assert outcome.status == 0 and "SIMULATED" not in outcome.err


def test_a_whole_catalogue_leaves_out_what_has_no_real_data(pond, tmp_path):
    (pond.parent / "seals").mkdir()
    write(pond.parent / "seals", "entry.yaml", "title: Seals\nruns: [{spec: harbor-seal}]\n")
    modelspec.fetch(pond)
    outcome = command("sweep", "--all", "--catalogue", pond.parent, "--real", "--out", tmp_path / "out", "--json")
    assert [run["entry"] for run in outcome.json["runs"]] == ["pond"]
    assert "seals/harbor-seal is left out" in outcome.err


@pytest.mark.parametrize("entry", ["brown-shrimp", "estuary-food-web", "harbor-seal", "apalachicola-oyster"])
def test_a_table_to_supply_by_hand_is_described_column_by_column(entry):
    folder = ROOT / "catalogue" / entry
    for table in read_declaration(folder).by_hand.values():
        columns = pd.read_csv(folder / table.replaces).columns
        assert [name for name in columns if f"`{name.removesuffix('_se')}`" not in table.needs] == []


def test_an_entry_with_nothing_to_download_says_what_is_needed(server):
    outcome = command("fetch", "brown-shrimp", "--json")
    (error,) = json.loads(outcome.out)["errors"]
    assert (outcome.status, error["code"], server.asked) == (2, "E508", [])
    assert "`per_ha`" in error["hint"] and "National Marine Fisheries Service" in error["hint"]


@pytest.fixture
def originals(server):
    server.files = {path.name: path.read_bytes() for path in (DATA / "originals").iterdir()}


@needs_shared
@pytest.mark.parametrize(
    ("entry", "folder", "specs"),
    [
        ("tomales-oyster", "tomales", {"tomales-oyster": ["survey", "effort"], "tomales-growth": ["growth"]}),
        ("pacific-oyster", "pacific-oyster", {"pacific-oyster-fit": ["census"]}),
        ("apalachicola-oyster", "apalachicola", {"apalachicola-oyster": ["fishery"]}),
    ],
)
def test_the_authors_files_give_the_reference_tables_and_likelihoods(originals, entry, folder, specs):
    fetched = modelspec.fetch(entry)
    for spec, names in specs.items():
        reference = {name: DATA / folder / f"{name}.csv" for name in names}
        for name, file in reference.items():
            pd.testing.assert_frame_equal(pd.read_csv(fetched.tables[name]), pd.read_csv(file))
        assert modelspec.load(spec, real=True).loglik().loglik == modelspec.load(spec, data=reference).loglik().loglik


@needs_shared
def test_the_fetched_egg_counts_and_sex_ratios_give_moores_table_1(originals):
    modelspec.fetch("pacific-oyster")
    fit = modelspec.load("pacific-oyster-fecundity", real=True).fit(method="mle", jobs=1)
    assert fit.status == "ok"
    # Name: the printed estimate and standard error, the digits of each, and the number of records.
    printed = {
        "eggs0": (12.568, 0.601, 3, 3, 47),
        "eggs_size": (0.053, 0.006, 3, 3, 47),
        "female0": (0.0311, 0.050, 4, 3, 72),
        "female_size": (0.0044, 0.0004, 4, 4, 72),
    }
    for name, (estimate, se, digits, se_digits, n) in printed.items():
        assert round(fit.parameters.estimate[name], digits) == estimate
        assert round(fit.parameters.sd[name] * (n / (n - 2)) ** 0.5, se_digits) == se
    assert round(fit.parameters.estimate["recruit_mean"], 3) == 30.575
    assert round(fit.parameters.estimate["recruit_sd"] ** 2 * 1440 / 1439, 2) == 40.73


@pytest.mark.parametrize("name", ["check", "show", "fit", "simulate", "profile", "report", "compare", "analyze"])
def test_every_command_that_takes_data_takes_real(pond, tmp_path, name):
    spec = pond / "pond.yaml"
    more = {"simulate": ["--out", tmp_path / "out"], "profile": ["mean"], "compare": [spec]}.get(name, [])
    assert "have not been fetched" in command(name, spec, *more, "--real").err


def test_real_is_a_keyword_of_the_methods_too(pond):
    modelspec.fetch(pond)
    assert modelspec.load(pond / "pond.yaml").loglik(real=True).loglik == pytest.approx(REAL_LOGLIK)


def test_results_say_which_variant_made_a_simulated_table(pond, tmp_path):
    write(pond, "simulation.json", '{"spec": "pond", "variant": 7, "files": ["made.csv"]}')
    made = write(pond, "made.csv", "length_mm\n10\n20\n")
    outcome = command("sweep", pond / "pond.yaml", "--data", f"newts={made}", "--out", tmp_path / "out", "--jobs", 1)
    assert "simulated from variant 7 of `pond`" in outcome.out
    assert command("report", tmp_path / "out", "--json").json["simulated"]
    assert "simulated from variant 7 of" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "simulated from variant 124 of `tomales-oyster`" in command("check", "tomales-oyster", "--variant", 1).err


def test_a_note_of_the_users_own_does_not_mark_real_data_as_simulated(pond, tmp_path):
    modelspec.fetch(pond)
    spec = write(pond, "noted.yaml", "extends: pond.yaml\nnotes: Nothing here is SIMULATED.\n")
    assert command("fit", spec, "--real", "--out", tmp_path / "out", "--jobs", 1).status == 0
    assert not command("report", tmp_path / "out", "--json").json["simulated"]
