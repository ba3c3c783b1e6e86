"""Which mounts leave their control group. `tools/vm-tests` shows the move under a real systemd."""

import pytest

from goldrush.pm.fuse.mount.scope import needs_own_scope


@pytest.mark.parametrize(
    ("groups", "moves"),
    [
        ("0::/user.slice/user-0.slice/session-3.scope\n", True),
        ("0::/system.slice/backup.service\n", True),
        ("0::/system.slice/mnt-shared.mount\n", False),
        ("2:cpu:/\n1:name=systemd:/system.slice/mnt-shared.mount\n", False),
    ],
)
def test_only_a_mount_unit_may_keep_a_mount(groups, moves):
    assert needs_own_scope(groups) is moves
