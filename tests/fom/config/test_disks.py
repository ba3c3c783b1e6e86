"""`data` in the config: one directory, or a list of them."""

from pathlib import Path

import pytest

from fom.base.errors import UserError
from fom.config.load import parse_config
from fom.config.write import render_config


def with_data(value):
    return parse_config(f'cluster_id = "c"\ndata = {value}\nnodes.a.address = "a"', Path("/etc/g"))


@pytest.mark.parametrize(
    ("value", "more"), [('"/one"', []), ('["/one"]', []), ('["/one", "two/"]', ["/etc/g/two"])]
)
def test_the_first_directory_is_the_first_disk(value, more):
    config = with_data(value)
    assert (config.data, config.more_data) == (Path("/one"), tuple(map(Path, more)))
    assert parse_config(render_config(config), config.folder) == config


@pytest.mark.parametrize(
    ("value", "why"),
    [
        ("[]", "data is an empty list"),
        ('["/one", "/one/"]', "give each disk once"),
        ('["/one", ""]', "it is empty"),
        ('["/one", ["/two"]]', "a list does not fit"),
        (str([f"/disk{n}" for n in range(65)]), "the limit is 64"),
    ],
)
def test_a_list_that_makes_no_sense_is_refused(value, why):
    with pytest.raises(UserError, match=why):
        with_data(value)
