import shutil
import subprocess
from pathlib import Path

import pytest

from tests.console.test_live import ALERTS

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="needs prometheus")


def test_promtool_accepts_the_rules():
    subprocess.run(["promtool", "check", "rules", ALERTS], check=True)


def test_alerts_fire_in_trouble_and_only_then():
    cases = Path(__file__).with_name("alerts_test.yml")
    subprocess.run(["promtool", "test", "rules", cases], check=True)
