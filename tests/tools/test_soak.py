import subprocess
import sys
from pathlib import Path


def test_a_storm_without_stress_ng_is_refused_before_a_lab_is_made(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tools.lib.soak", "--storm"],
        cwd=Path(__file__).parents[2],
        env={"PATH": str(tmp_path), "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert done.returncode == 1
    assert done.stderr.startswith("tools/soak: a storm needs stress-ng")
    assert list(tmp_path.iterdir()) == []
