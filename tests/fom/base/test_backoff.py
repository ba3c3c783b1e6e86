from fom.base.backoff import Backoff


def test_pauses_double_up_to_the_longest():
    backoff = Backoff(1, 5)
    assert [backoff.next_pause() for _ in range(5)] == [1, 2, 4, 5, 5]
    assert backoff.failures == 5


def test_an_attempt_that_lasted_starts_the_pauses_again():
    backoff = Backoff(1, 5)
    assert [backoff.next_pause(ran_for=seconds) for seconds in (0, 5, 6, 0)] == [1, 2, 1, 2]
