import json

import msgspec
import pytest

from hushmeter.errors import DecodeError, HushmeterError
from hushmeter.kafka import topics
from hushmeter.kafka.clients import confirmed_sender
from hushmeter.wire.messages import Rejection, ShardStatus, Status
from hushmeter_cli.main import main
from services.audit import audit, backlog
from tests.support.topics import expire

IDLE = Status(1, 0, None, 0, 0, 0, [ShardStatus(0)])


@pytest.fixture
def send(connection):
    """Sends to a deployment whose workers have stopped, having counted nothing."""
    topics.open_deployment(connection, {"partitions": 1})
    with confirmed_sender(connection) as send:
        send(topics.STATUS, msgspec.json.encode(IDLE))
        yield send


@pytest.mark.parametrize("name", [topics.READINGS_JSON, topics.READINGS])
def test_input_is_waited_for_and_its_loss_is_a_difference(
    connection, send, name, monkeypatch, capsys
):
    monkeypatch.setattr(backlog, "PATIENCE_S", 0)
    for _ in range(3):
        send(name, b"unread")
    with pytest.raises(HushmeterError, match="is a worker running"):
        backlog.wait_for_workers(connection)

    expire(connection, name, before=2)
    where = ["--kafka", connection.kafka, "--namespace", connection.namespace]
    assert main(["audit", "--json", *where]) == 1
    (lost,) = json.loads(capsys.readouterr().out)["differences"]
    assert lost["kind"] == "lost_input"
    assert f"offsets 0 to 1 of {connection.topic(name)}[0]" in lost["detail"]


def test_a_loss_that_was_accepted_is_still_a_difference(connection, send):
    error, topic = DecodeError("lost_input", "some were lost"), connection.topic("readings-json")
    for _ in range(2):
        send(topics.REJECTED, msgspec.json.encode(Rejection.of_record(error, topic, 0, 5, b"")))
    (lost,) = audit(connection, topics.find_deployment(connection), IDLE).differences
    assert (lost["kind"], lost["offset"], lost["detail"]) == ("lost_input", 5, "some were lost")
