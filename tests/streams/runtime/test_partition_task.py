"""What a task leaves in its topics when a write fails, or another owner has been ahead of it."""

import pytest

from hushmeter.wire.controls import Retire
from tests.streams.driver import START, Crash, MemoryPipeline, MemoryWorker, assert_exact

ROWS = [(meter, START, 5, "north", 1) for meter in "abc"]


def test_a_checkpoint_that_follows_a_failed_write_does_not_pass_over_it():
    pipeline = MemoryPipeline(partitions=1)
    pipeline.send(ROWS)
    pipeline.worker.writes_left = 0
    with pytest.raises(Crash):
        pipeline.run()
    pipeline.worker.writes_left = None
    pipeline.worker.save()
    pipeline.worker = MemoryWorker(pipeline)
    pipeline.finish()
    assert_exact(pipeline, ROWS)


def test_a_page_that_changes_back_replaces_what_another_owner_published_in_between():
    pipeline = MemoryPipeline(partitions=1)
    owner, old_owner = pipeline.worker, MemoryWorker(pipeline)
    pipeline.send(ROWS)
    for worker, step in ((owner, START + 1), (old_owner, START + 9), (owner, START + 1)):
        pipeline.tell_all(Retire(["a"], step * 300))
        worker.work()
        worker.publish_energy()
    (page,) = pipeline.pages()
    assert page.retirements == [("north", (START + 1) * 300)]
