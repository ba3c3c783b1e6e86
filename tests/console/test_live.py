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

ALERTS = Path(__file__).parents[2] / "packaging" / "prometheus" / "alerts.yml"
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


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


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs prometheus")
def test_promtool_accepts_the_metrics_and_the_alerts_use_only_those(lab):
    run(lab, "availability")
    members = load_config(lab.config).members
    pages = [get(each.address.host, each.metrics_port, "/metrics")[1] for each in members]
    for page in pages:
        subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)
    (master,) = [page for page in pages if "goldrush_node_is_master 1" in page]
    assert 'goldrush_volume_state{state="healthy",volume="shared"} 1' in master
    served = set(re.findall(r"^goldrush_\w+", "".join(pages), re.MULTILINE))
    assert set(re.findall(r"goldrush_\w+[a-z]\b", ALERTS.read_text())) <= served
