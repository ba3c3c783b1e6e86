import pytest

from fom.base.errors import UserError
from goldrush.lab.create import Wishes, plan, write
from goldrush.lab.layout import Lab


def test_a_used_lab_keeps_what_is_not_asked_for(tmp_path):
    first = plan(Lab(tmp_path), Wishes(nodes=4, no_encrypt=True, settings=["Session = 5s"]))
    write(Lab(tmp_path), first)
    assert plan(Lab(tmp_path), Wishes()) == first
    second = plan(Lab(tmp_path), Wishes(settings=["timings.remirror=2", "limits.journal=16M"]))
    assert (second.timings.session, second.timings.remirror) == (5, 2)
    assert (second.limits.journal, second.encrypt, second.members) == (
        16 << 20,
        False,
        first.members,
    )


@pytest.mark.parametrize(
    ("wishes", "message"),
    [
        (Wishes(nodes=5), "a lab of 3 nodes"),
        (Wishes(cables=True), "holds a plain lab"),
        (Wishes(settings=["sesion=5"]), "did you mean 'session'"),
        (Wishes(settings=["session"]), "has no value"),
        (Wishes(settings=["failure=10ms"]), "at least 0.3s"),
    ],
)
def test_wishes_that_do_not_fit_are_refused(tmp_path, wishes, message):
    write(Lab(tmp_path), plan(Lab(tmp_path), Wishes()))
    with pytest.raises(UserError, match=message):
        plan(Lab(tmp_path), wishes)


def test_a_new_lab_does_not_take_over_somebodys_folders(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/thesis").touch()
    with pytest.raises(UserError, match="is not a lab's"):
        plan(Lab(tmp_path), Wishes())
