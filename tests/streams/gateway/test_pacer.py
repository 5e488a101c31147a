"""A trickle is gathered into few frames, and a burst is not delayed."""

from hushmeter.deployment import Deployment
from streams.gateway.pacer import Pacer


def waits_s(pacer, arrivals):
    """How long each send waited, with the records of `arrivals` coming 50 ms apart."""
    waits, records, waited_s = [], 0, 0
    for count in arrivals:
        records, waited_s = records + count, waited_s + 0.05
        if pacer.admits(records, waited_s):
            waits.append(round(waited_s, 2))
            records = waited_s = 0
    return waits


def test_a_trickle_is_sent_every_two_seconds():
    waits = waits_s(Pacer(Deployment()), [1] * 20 * 600)
    assert len(waits) < 320 and max(waits) <= 2.05


def test_the_tail_of_a_burst_is_sent_at_once():
    assert waits_s(Pacer(Deployment()), [10_000, 3, 1, 1] * 50) == [0.05] * 200


def test_no_wait_is_long_enough_to_pass_for_silence():
    assert max(waits_s(Pacer(Deployment(quiet_s=1)), [1] * 1000)) < 0.5
