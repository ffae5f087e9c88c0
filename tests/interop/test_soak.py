"""One minute of the soak, and that its judge can find fault."""

import random

import pytest

from bench.report import Report
from bench.soak import soak
from bench.soak.clients import FAILED, PURGED, WRONG, Answer, Request, ask_and_judge
from bench.soak.files import File, Files
from bench.soak.record import Record

FILES, PAGE = Files(1), File.at("/page/7")
FILES.replace(PAGE)
FILES.rule_out_before({PAGE: 1}, is_soft=False)
OLD, NEW = (bytes(FILES.body(PAGE, version, "")) for version in (0, 1))


def test_a_minute_of_failures_does_no_harm(rig):
    report = Report()
    soak(rig, report, minutes=1, seed=1)
    assert report.met > 0 and report.missed == []


class Gives:
    ip, protocol = "127.0.0.1", "http"

    def __init__(self, status, version, body, error=None):
        self.answer = Answer(status, {"x-version": str(version)}, bytearray(body), error)

    def send(self, _):
        return self.answer


@pytest.mark.parametrize(
    ("client", "faults"),
    [
        (Gives(200, 1, NEW), []),
        (Gives(200, 1, NEW[:-1] + bytes([NEW[-1] ^ 1])), [WRONG]),
        (Gives(200, 1, NEW[:-1]), [WRONG]),
        (Gives(200, 1, OLD), [WRONG]),
        (Gives(200, 0, OLD), [PURGED]),
        (Gives(200, 1, NEW[:-1], "cut"), [FAILED]),
        (Gives(502, -1, b""), [FAILED]),
    ],
)
def test_the_judge_names_each_kind_of_fault(client, faults):
    record = Record()
    ask_and_judge(client, Request(PAGE), FILES, record)
    assert list(record.faults) == faults


def test_a_failing_entry_node_excuses_a_failure_and_no_wrong_byte():
    record = Record()
    with record.failing(Gives.ip, 0):
        ask_and_judge(Gives(200, 1, random.Random(1).randbytes(100), "cut"), Request(PAGE), FILES, record)
    assert list(record.faults) == [WRONG]
