import pytest

from tests.fom.store.etcd_cluster import running


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running(tmp_path_factory.mktemp("etcd"), 3) as cluster:
        yield cluster
