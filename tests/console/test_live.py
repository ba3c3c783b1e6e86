"""The console, the metrics and the ledger's commands, on one real cluster."""

import http.client
import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from fom.config import load_config
from goldrush.cli.main import goldrush
from goldrush.reliability.report_file import parse_reports
from tests.console.browser import open_browser
from tests.lab.driver import GOLDRUSH
from tests.mounted.helpers import eventually, program

ALERTS = Path(__file__).parents[2] / "packaging" / "prometheus" / "alerts.yml"
DASHBOARD = ALERTS.parents[1] / "grafana" / "goldrush.json"
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
ODD_NAME = "<img src=x onerror=alert(1)>[red]\x1b[2J"
PHONE = {"width": 360, "height": 740}
# Locks a file, says so, and then writes to it until that fails.
LOCKER = """
import fcntl, os, sys, time
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
fcntl.lockf(fd, fcntl.LOCK_EX, 10, 5)
print("locked")
try:
    while True:
        os.pwrite(fd, bytes(1000), 0)
        time.sleep(0.01)
except OSError as error:
    print(error.strerror)
"""


def run(lab, *words):
    command = [*map(str, words), "--config", str(lab.config)]
    result = CliRunner().invoke(goldrush, command, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def report(lab, *words):
    return json.loads(run(lab, *words, "--json"))


def get(host, port, path, method="GET", **headers):
    connection = http.client.HTTPConnection(host, port, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


@pytest.fixture(scope="module")
def console(lab):
    command = [*GOLDRUSH, "console", "--port", "0", "--config", lab.config]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.fixture
def mended(lab):
    """Starts the nodes that a test has killed, also if it fails."""
    yield
    lab.up()


def limit_a_directory(lab, name):
    (lab.a / name).mkdir()
    (lab.a / name / "file").write_bytes(bytes(5000))
    run(lab, "quota", "set", f"shared/{name}", "--size", "1M", "--files", 1234)


def kill_primary(lab):
    """Returns its name, and the outage."""
    known = report(lab, "availability")["volumes"][0]["outages"]
    victim = lab.do("kill", "primary")
    (lab.a / "after").write_text("returns once there is a new primary")
    outages = report(lab, "availability")["outages"]
    return victim, next(each for each in outages if each["number"] > known)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_follows_a_failover(lab, console, tmp_path):
    with open_browser(tmp_path) as browser:
        browser.open(console)
        browser.wait_for("#verdict p", "Every copy is in sync")
        (before,) = browser.texts(".copy.gold b")
        victim, outage = kill_primary(lab)
        after = report(lab, "status")["volumes"][0]["primary"]
        assert victim == before != after
        browser.wait_for(".node.bad b", before)
        browser.wait_for(".copy.gold b", after)
        browser.wait_for("#failover .route", f"{before} → {after}")
        browser.wait_for("#failover .pill", "Resumed in")
        browser.wait_for("#events li", f"the primary {before} refuses connections")
        browser.wait_for("#outages tr", "Software")

        run(lab, "availability", "--volume=shared", "--outage", outage["number"], "--note", MARKUP)
        browser.wait_for("#outages td", MARKUP)
        assert not browser.texts("#outages img, #outages b")

        lab.do("start", victim)
        browser.wait_for("#verdict p", "Every copy is in sync")
        assert not browser.seen("Runtime.exceptionThrown")
        asked = [each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")]
        assert {urlsplit(url).netloc for url in asked} == {urlsplit(console).netloc}


def fits_the_screen(browser):
    return browser.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_volumes_page_and_a_nodes_page_follow_a_failover_and_fit_a_phone(
    lab, console, tmp_path, mended
):
    with program(LOCKER, lab.a / ODD_NAME) as holder, open_browser(tmp_path) as browser:
        assert holder.stdout.readline() == "locked\n"
        limit_a_directory(lab, "<img src=q>")
        browser.open(console)
        browser.wait_for("#volumes a", "shared")
        browser.evaluate("document.querySelector('#volumes a').click()")
        browser.wait_for("#subject h1", "shared")
        browser.wait_for("td[data-label=Path]", str(lab.a))
        victim, _ = kill_primary(lab)
        browser.wait_for("#own-events li", f"the primary {victim} refuses connections")
        browser.wait_for("#tables .copy.bad", victim)
        browser.wait_for("td[data-label=Process]", str(holder.pid))
        browser.wait_for("td[data-label=Path]", ODD_NAME)
        browser.wait_for("td[data-label=Directory]", "/<img src=q>")
        browser.wait_for("td[data-label='File limit']", "1,234")
        assert not browser.texts("#page img")
        browser.wait_for(".graph .heading", "KiB/s")
        browser.wait_for(".graph .heading", " ms")
        primary = report(lab, "status")["volumes"][0]["primary"]
        for page, selector, text in (
            ("#volume/shared", "td[data-label=Path]", ODD_NAME),
            (f"#node/{primary}", "td[data-label=Path]", str(lab.folder)),
            (f"#node/{victim}", "#tables", "Not known while it is down"),
            ("#volume/<img src=x>", "#subject", "no such volume"),
            ("#", "#failover .route", victim),
        ):
            browser.open(console + page, **PHONE)
            browser.wait_for(selector, text)
            assert fits_the_screen(browser), page
        bottom = browser.evaluate("document.querySelector('.route').getBoundingClientRect().bottom")
        assert 0 < bottom < PHONE["height"]
        for node in {"n1", "n2", "n3"} - {victim}:
            lab.do("kill", node)
        browser.wait_for("#link", "Out of date")
        assert fits_the_screen(browser)
        assert not browser.seen("Runtime.exceptionThrown")


def test_clients_locks_and_top_follow_a_failover_and_an_eviction_frees_a_lock(lab, mended):
    with program(LOCKER, lab.a / ODD_NAME) as holder:
        assert holder.stdout.readline() == "locked\n"
        with program(LOCKER, lab.b / ODD_NAME) as waiter:
            kill_primary(lab)
            eventually(lambda: len(report(lab, "locks", "shared")["locks"]) == 2)
            fields = ("path", "state", "host", "pid", "start", "end")
            assert [
                [*map(each.get, fields)] for each in report(lab, "locks", "shared")["locks"]
            ] == [
                [f"/{ODD_NAME}", "holds", "a", holder.pid, 5, 14],
                [f"/{ODD_NAME}", "waits", "b", waiter.pid, 5, 14],
            ]
            a, b = sorted(report(lab, "clients")["clients"], key=lambda each: each["host"])
            assert (a["path"], a["credential"], a["state"]) == (str(lab.a), "mount", "attached")
            assert (a["locks"], b["waiting_locks"]) == (1, 1)
            assert a["rates"]["written_bytes_per_second"] > b["rates"]["written_bytes_per_second"]
            (volume,) = report(lab, "top", "--interval", "300ms")["volumes"]
            assert volume["files"][0]["path"] == f"/{ODD_NAME}"
            for text in (run(lab, "locks", "shared"), run(lab, "top", "--interval", "300ms")):
                assert ODD_NAME.replace("\x1b", "\\x1b") in text
            with pytest.raises(UserError, match="did you mean shared"):
                run(lab, "clients", "sharde")
            run(lab, "clients", "evict", "shared", a["id"][:8])
            assert waiter.stdout.readline() == "locked\n"
            assert holder.stdout.readline() == "Input/output error\n"
            (lab.a / "after").write_text("the mount goes on in a new session")


def test_the_console_only_reads_and_only_for_this_machine(console):
    address = urlsplit(console).hostname, urlsplit(console).port
    assert address[0] == "127.0.0.1"
    assert get(*address, "/api/status", Host="localhost:9000")[0] == 200
    assert get(*address, "/api/status", Host="elsewhere.example")[0] == 421
    assert get(*address, "/api/status", "POST")[0] == 405
    assert get(*address, "/../site.py")[0] == 404


def test_a_kill_is_software_a_move_is_planned_and_both_can_be_used(lab, tmp_path):
    victim, outage = kill_primary(lab)
    assert (outage["cause"], outage["node"]) == ("software", victim)
    lab.do("start", victim)
    run(lab, "status", "--wait", 60)
    run(lab, "volume", "move", "shared", victim)
    before = report(lab, "availability")
    assert before["outages"][-1]["cause"] == "planned"

    change = ["availability", "--volume", "shared", "--outage", outage["number"]]
    seconds = next(o["seconds"] for o in before["outages"] if o["number"] == outage["number"])
    (volume,) = report(lab, *change, "--cause", "disk", "--waiting", f"{seconds:.3f}")["volumes"]
    assert volume["downtime_seconds"]["disk"] == volume["waiting_seconds"] == seconds
    assert volume["availability"] < volume["discretionary"]["value"]
    with pytest.raises(UserError, match="do not fit"):
        run(lab, *change, "--deferred", "1h")

    file = tmp_path / "reports.csv"
    assert "disk (corrected)" in run(lab, "availability", "--export", file)
    run(lab, "availability", "--export", file, "--plot", tmp_path / "ledger.png")
    first, second = parse_reports(file.read_text())
    assert first.system == second.system
    assert first.total <= second.total
    assert second.downtime[0] == pytest.approx(seconds, abs=0.01)
    share = report(lab, "availability", "--reports", file, "--marks")["product_share"]
    assert share == volume["product_share"]

    plan = report(lab, "plan", "cluster", "--new-disk", 48, "--plot", tmp_path / "plan.png")
    sources = [plan["inputs"][name]["source"] for name in ("pause", "disk_mttf", "new_disk")]
    assert sources == ["measured", "assumed", "given"]
    assert [option["volumes"] for option in plan["options"]] == [[], ["shared"], []]
    assert "no disk failure so far" in run(lab, "plan", "cluster")


def metrics_pages(lab):
    members = load_config(lab.config).members
    return [get(each.address.host, each.metrics_port, "/metrics")[1] for each in members]


def quota_gauges(lab, label):
    pattern = rf'^goldrush_quota_(\w+){{directory="{re.escape(label)}",volume="shared"}} (.*)'
    found = re.findall(pattern, "".join(metrics_pages(lab)), re.MULTILINE)
    return {name: float(value) for name, value in found}


def test_the_metrics_have_each_quotas_usage_and_limits(lab):
    limit_a_directory(lab, 'a "quoted" name')
    label = r"/a \"quoted\" name"
    wanted = {"used_bytes": 8192, "limit_bytes": 1 << 20, "used_files": 1, "limit_files": 1234}
    eventually(lambda: quota_gauges(lab, label) == wanted)
    run(lab, "quota", "remove", 'shared/a "quoted" name')
    eventually(lambda: not quota_gauges(lab, label))


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs prometheus")
def test_promtool_accepts_the_metrics_and_the_alerts_use_only_those(lab):
    run(lab, "availability")
    (lab.a / "counted").write_bytes(bytes(5000))
    limit_a_directory(lab, "limited")  # The alerts name the quotas' gauges too.
    eventually(lambda: quota_gauges(lab, "/limited"))
    pages = metrics_pages(lab)
    for page in pages:
        subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)
    (master,) = [page for page in pages if "goldrush_node_is_master 1" in page]
    assert 'goldrush_volume_state{state="healthy",volume="shared"} 1' in master
    served = set(re.findall(r"^goldrush_\w+", "".join(pages), re.MULTILINE))
    assert set(re.findall(r"goldrush_\w+[a-z]\b", ALERTS.read_text())) <= served
    assert set(re.findall(r"goldrush_\w+[a-z]\b", DASHBOARD.read_text())) <= served
    written = re.findall(r"^goldrush_volume_written_bytes_total\S+ (.*)", "".join(pages), re.M)
    assert sum(map(float, written)) >= 5000


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs prometheus")
def test_each_query_of_the_dashboard_is_valid(tmp_path):
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [{"record": "query", "expr": q.replace("$__rate_interval", "1m")} for q in queries]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "g", "rules": rules}]}))
    subprocess.run(
        ["promtool", "check", "rules", "--lint=none", tmp_path / "rules.yml"], check=True
    )
