"""Volume features, beside nodes and mounts that announce nothing, as the first release does."""

import pytest
import trio

from fom.base.errors import UserError
from fom.model import orders
from goldrush.fs import attributes
from goldrush.protocol.features import KNOWN, RESERVATIONS, Feature, features_of
from goldrush.protocol.rows import ROOT
from goldrush.protocol.sessions import FILES
from goldrush.volume.ondisk.limits import TINY
from tests.om.serving.stage import make
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.scenario.plexes import PlexInspector
from tools.lib.simulator.world.world import simulate

ON = (RESERVATIONS.name,)


class Scenario:
    """A cluster in which setting an extended attribute uses a feature, if it may."""

    def __init__(self, monkeypatch):
        self.plexes = PlexInspector(TINY)
        set_xattr = attributes.set_xattr

        def using_feature(edit, call):
            edit.use(KNOWN[RESERVATIONS.name])
            set_xattr(edit, call)

        monkeypatch.setattr(attributes, "set_xattr", using_feature)

    def play(self, story, *, old=(), nodes=3):
        async def main(world):
            for host in old:
                world.host(host).first_release = True
            self.cluster = await start_cluster(world, nodes)
            await self.cluster.create_volume()
            self.pm = (await self.cluster.mount(host="a")).pm
            await story(self.cluster)

        with self.plexes.watching():
            simulate(main)

    async def use(self):
        """Returns the features of each copy that is in sync."""
        await self.pm.setxattr(ROOT, b"user.note", b"x", 0)
        await trio.sleep(2)
        nodes = self.cluster.nodes
        copies = [self.plexes.of(nodes[node]) for node in self.cluster.service().in_sync]
        assert all(features_of(plex) == plex.features for plex in copies)
        return [plex.features for plex in copies]

    async def restart(self, node, *, old):
        await self.cluster.stop_node(node)
        self.cluster.world.host(node).first_release = old
        await self.cluster.start_node(node)
        await trio.sleep(3)

    async def events(self, word):
        return [event.text for event in await self.cluster.admin.events() if word in event.text]


@pytest.fixture
def scenario(monkeypatch):
    return Scenario(monkeypatch)


@pytest.mark.parametrize("old", ["n2", "n3"])
def test_a_feature_stays_off_until_every_node_is_upgraded(scenario, old):
    async def story(cluster):
        assert await scenario.use() == await scenario.use() == [(), ()]
        assert await scenario.events("feature") == [
            f"the feature reservations needs a newer release on {old}, so it stays off"
        ]
        await scenario.restart(old, old=False)
        assert await scenario.use() == [ON, ON]

    scenario.play(story, old=[old])


def test_a_node_that_is_down_counts_as_it_last_announced(scenario):
    async def story(cluster):
        cluster.nodes["n3"].crash()
        await trio.sleep(2)
        assert await scenario.use() == [ON, ON]

    scenario.play(story)


def test_a_node_that_goes_back_gets_no_copy_and_is_told_why(scenario):
    async def story(cluster):
        await scenario.use()
        [mirror] = cluster.mirrors_of()
        await scenario.restart(mirror, old=True)
        await cluster.wait_healthy()
        assert mirror not in cluster.service().plexes
        assert await scenario.use() == [ON, ON]  # a full resync has brought it to the new copy
        assert await scenario.events(f"{mirror} runs a release that is too old")
        with pytest.raises(UserError, match=f"{mirror} runs a release that is too old.*upgrade"):
            await cluster.admin.execute(orders.Move("shared", mirror))

    scenario.play(story)


def test_an_old_mirror_is_sent_no_record_even_if_no_other_node_can_replace_it(scenario):
    async def story(cluster):
        await cluster.admin.execute(orders.Drain("n3", True))
        await scenario.use()
        [mirror] = cluster.mirrors_of()
        await scenario.restart(mirror, old=True)
        await trio.sleep(10)
        assert cluster.service().in_sync == (cluster.primary_of(),)

    scenario.play(story)


def test_an_old_mount_works_on_beside_a_feature_that_it_cannot_misread(scenario):
    async def story(cluster):
        old = await cluster.mount(host="b")
        assert await scenario.use() == [ON, ON]
        cluster.nodes[cluster.primary_of()].crash()
        await make(old.pm, b"file", b"data")

    scenario.play(story, old=["b"])


def test_a_feature_that_mounts_must_know_waits_for_old_ones_and_then_refuses_them(
    scenario, monkeypatch
):
    assert RESERVATIONS.name in FILES.capabilities
    monkeypatch.setitem(KNOWN, RESERVATIONS.name, Feature(RESERVATIONS.name, True))

    async def story(cluster):
        old = await cluster.mount(host="b")
        assert await scenario.use() == [(), ()]
        assert await scenario.events("needs a newer release on the mount on b,")
        await old.unmount()
        assert await scenario.use() == [ON, ON]
        with pytest.raises(UserError, match=r"uses the feature reservations.*upgrade goldrush"):
            await cluster.mount(host="b")

    scenario.play(story, old=["b"])
