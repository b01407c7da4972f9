import logging
import os
import re

from fullrank_cli.daemon.logs import BackgroundHandler


def test_a_log_that_nobody_reads_holds_nothing_up_and_counts_what_it_drops():
    source, sink = os.pipe()
    handler, sent = BackgroundHandler(sink), 12_000

    def log(message):
        handler.handle(logging.makeLogRecord({"msg": message}))

    for _ in range(sent):
        log("x" * 100)
    with os.fdopen(source) as lines:
        read = [lines.readline() for _ in range(5_000)]
        log("the end")
        read += iter(lines.readline, "the end\n")
    # If the writer is slow to start, the queue fills twice, and there are two notes.
    lost = sum(map(int, re.findall(r"lost (\d+) lines", "".join(read))))
    assert 0 < lost == sent - read.count("x" * 100 + "\n")
    os.close(sink)
