import math

import pytest

from fom.base.errors import UserError
from goldrush.pm.fuse.mount.options import check_volume_name, parse_options


def test_an_fstab_line_keeps_only_what_concerns_the_mount():
    options = parse_options(["defaults,_netdev,nofail,noatime,x-systemd.automount,rw,nodev", "ro"])
    assert options.flags == {"ro", "nodev"}
    assert options.timeout is None


def test_values_take_units():
    options = parse_options(["timeout=1.5,wait=forever,cache=16M,host=db 1,config=/x/y.toml"])
    assert (options.timeout, options.wait, options.host) == (1.5, math.inf, "db 1")
    assert (options.cache_bytes, options.cache_inodes) == (2 << 20, 7168)
    assert str(options.config) == "/x/y.toml"


@pytest.mark.parametrize(
    "option", ["bogus", "ro=1", "timeout", "timeout=0", "timeout=soon", "cache=1K", "host=a\n"]
)
def test_a_bad_option_is_named_in_one_line(option):
    with pytest.raises(UserError, match=option.partition("=")[0]) as caught:
        parse_options([option])
    assert "\n" not in str(caught.value)


def test_a_sloppy_mount_ignores_unknown_options():
    assert parse_options(["bogus,ro"], sloppy=True).flags == {"ro"}


@pytest.mark.parametrize("name", ["", "../x", "a,allow_other", "a b", "x" * 64])
def test_a_name_that_could_leave_its_path_or_option_is_refused(name):
    with pytest.raises(UserError, match="no volume can be called"):
        check_volume_name(name)
