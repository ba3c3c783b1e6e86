import pytest

from tests.conftest import labs


@pytest.fixture(scope="package")
def lab(tmp_path_factory):
    """One plain lab for all these modules. Each test leaves it running."""
    with labs(tmp_path_factory) as make:
        yield make()
