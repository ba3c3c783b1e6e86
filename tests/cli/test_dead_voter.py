"""A node that is up while its etcd member cannot start."""

import json
import shutil
import time


def test_it_shows_in_status_and_events_until_the_member_is_back(make_lab):
    lab = make_lab("--cables")
    holders = {copy["node"] for copy in lab.status()["volumes"][0]["copies"]}
    (spare,) = {"n1", "n2", "n3"} - holders
    member = lab.folder / spare / "etcd" / "member"

    def wait_for_event(text):
        deadline = time.monotonic() + 60
        while text not in lab.goldrush("events").stdout:
            assert time.monotonic() < deadline

    lab.do("kill", spare)
    shutil.copy(member / "snap" / "db", lab.folder / "db")
    with open(member / "snap" / "db", "r+b") as database:
        database.write(bytes(8192))
    lab.do("start", spare)
    wait_for_event(f"the etcd member of {spare} is damaged")
    waited = lab.goldrush("status", "--wait", 0, "--json", check=False)
    assert waited.returncode == 1 and f"{spare} does not vote" in waited.stderr
    troubled = [node["name"] for node in json.loads(waited.stdout)["nodes"] if node["etcd_trouble"]]
    assert troubled == [spare]

    (lab.folder / "db").replace(member / "snap" / "db")
    lab.wait_healthy()
    wait_for_event(f"the etcd member of {spare} votes again")
