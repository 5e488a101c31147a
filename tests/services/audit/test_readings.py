import numpy as np

from hushmeter.ids import decode_ids, encode_ids
from hushmeter.units import format_time
from hushmeter.wire.frames import Readings
from hushmeter.wire.framing import frames_of
from hushmeter.wire.messages import Reading, Rejection
from services.audit.readings import ReadingFilter

START = 1_501_545_600 // 300


def frame(meters, steps, watts):
    count = len(meters)
    numbers = (START + np.array(steps), np.array(watts, np.int32), np.full(count, 10, np.int32))
    ((_, only),) = frames_of(
        Readings(encode_ids(meters), encode_ids(["f"] * count), *numbers), 300, 1
    )
    return only


def test_the_first_value_stands_within_a_frame_and_across_batches():
    random, keeper, first, counted = np.random.default_rng(0), ReadingFilter(300), {}, []
    for batch in range(20):
        frames = {}
        for offset in range(3 * batch, 3 * batch + 3):
            meters = [f"m{number}" for number in random.integers(0, 5 + batch, 200)]
            steps, watts = random.integers(0, 300, 200), random.integers(-9999, 9999, 200)
            frames[offset] = frame(meters, steps, watts)
            sent = frames[offset].readings()
            for meter, step, value in zip(
                decode_ids(sent.meters), sent.steps, sent.watts, strict=True
            ):
                first.setdefault((meter, step * 300), value)
        counted += keeper.counted(frames, []).select("meter", "time_s", "watts").rows()
    assert sorted(counted) == sorted((*key, value) for key, value in first.items())


def test_a_rejected_or_erased_reading_leaves_room_for_another():
    keeper = ReadingFilter(300)
    refused = Reading(
        meter="a", time=format_time(START * 300), watts=1, noise_scale_w=10, feeder="f"
    )
    where = {"topic": "readings", "partition": 0, "offset": 0, "part": 0}
    rejection = Rejection(version=1, reason="future", detail="", readings=[refused], **where)

    def watts(offset, rejections=()):
        frames = {offset: frame(["a", "b"], [0, 0], [10 * offset + 1, 10 * offset + 2])}
        return keeper.counted(frames, rejections)["watts"].to_list()

    assert (watts(0, [rejection]), watts(1), watts(2)) == ([2], [11], [])
    keeper.forget(["b", "unknown"])
    assert watts(3) == [32]
