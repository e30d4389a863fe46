"""Jobs in threads."""

import time

import pytest

from metabkit.core import parallel


def test_ctrl_c_while_jobs_are_being_queued_stops_those_that_run():
    ended = []

    def job(tick):
        for _ in range(500):
            tick(1)
            time.sleep(0.01)
        ended.append(True)

    class Interrupted(list):
        def __iter__(self):
            yield job
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        parallel.run(Interrupted([job, job]), label="Working", total=1000)
    assert not ended
