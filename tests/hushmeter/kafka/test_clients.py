"""Each client library against servers that insist on TLS and logins."""

import asyncio
import threading
import time
from dataclasses import replace

import aiokafka
import confluent_kafka
import pytest
import redis
from kafka.net.transport import KafkaSSLTransport

from hushmeter.errors import ServerError
from hushmeter.kafka import clients
from hushmeter.kafka.clients import admin_client, confirmed_sender, read_topic
from hushmeter.kafka.connection import Connection
from hushmeter.kafka.topics import REJECTED, open_deployment
from hushmeter_cli.stack.ports import free_port
from tests.support.secure_servers import secure_servers


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with secure_servers(tmp_path_factory.mktemp("secure")) as servers:
        open_deployment(servers.stack.connection, {"partitions": 1})
        yield servers


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [
        ("SASL_SSL", "PLAIN"),
        ("SASL_SSL", "SCRAM-SHA-512"),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
        ("SSL", None),
    ],
)
def test_every_kafka_library_logs_in(secure, protocol, mechanism):
    connection = secure.connection(protocol, mechanism)
    topic, tag = connection.topic(REJECTED), f"{protocol} {mechanism}".encode()

    async def send_by_aiokafka():
        async with aiokafka.AIOKafkaProducer(**connection.aiokafka_options()) as producer:
            await producer.send_and_wait(topic, tag)

    with confirmed_sender(connection) as send:
        send(REJECTED, tag)
    asyncio.run(send_by_aiokafka())
    producer = confluent_kafka.Producer(connection.confluent_options())
    producer.produce(topic, tag)
    producer.flush(30)
    assert [record.value for record in read_topic(connection, REJECTED)].count(tag) == 3


def test_redis_needs_the_password_and_the_authority(secure):
    def ping(**changes):
        options = replace(secure.connection(), **changes).redis_options()
        with redis.Redis.from_url(**options) as client:
            return client.ping()

    assert ping()
    with pytest.raises(redis.AuthenticationError):
        ping(redis_password="wrong")
    with pytest.raises(redis.ConnectionError, match="CERTIFICATE_VERIFY_FAILED"):
        ping(redis_ca_file=None)


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_a_wrong_password_is_named_and_not_shown(secure, mechanism):
    with pytest.raises(ServerError, match="refused the login of admin") as raised:
        open_deployment(secure.connection(mechanism=mechanism, password="wrong-s3cret"))
    assert "s3cret" not in str(raised.value)


def test_a_refused_login_is_named_however_slow_the_machine(secure, monkeypatch):
    receive = KafkaSSLTransport._sock_recv

    def receive_late(transport):
        # By then the broker has also hung up, and the time for connecting has passed.
        time.sleep(0.4)
        return receive(transport)

    monkeypatch.setattr(KafkaSSLTransport, "_sock_recv", receive_late)
    monkeypatch.setattr(clients, "CONNECT_TIMEOUT_MS", 1000)
    with pytest.raises(ServerError, match="refused the login of admin"):
        open_deployment(secure.connection(mechanism="PLAIN", password="wrong"))


def test_closing_a_client_while_it_reads_a_reply_logs_no_traceback(secure, monkeypatch, caplog):
    receive, is_reading = KafkaSSLTransport._sock_recv, threading.Event()

    def receive_slowly(transport):
        is_reading.set()
        time.sleep(0.3)
        return receive(transport)

    with admin_client(secure.connection("SSL", None)) as admin:
        admin.list_topics()
        monkeypatch.setattr(KafkaSSLTransport, "_sock_recv", receive_slowly)
        for link in admin._manager._conns.values():
            del link.transport._sock_recv
        admin._manager.cluster.request_update()
        assert is_reading.wait(30)
    assert [record.getMessage() for record in caplog.records if record.exc_info] == []


def test_an_account_without_rights_is_told_so(secure):
    with pytest.raises(
        ServerError, match=r"refused to create .* Authorization failed; run `hushmeter setup"
    ):
        open_deployment(secure.connection(mechanism="PLAIN", username="worker"))


def test_each_reason_for_no_connection_is_named_and_leaves_no_thread(secure, monkeypatch):
    monkeypatch.setattr(clients, "CONNECT_TIMEOUT_MS", 200)
    good = secure.connection()
    threads = set(threading.enumerate())
    for connection, cause in [
        (Connection(f"127.0.0.1:{free_port()}"), "connection refused"),
        (secure.connection(ca_file=None, tls=True), "certificate is refused"),
        (replace(good, kafka=good.kafka.replace("127.0.0.1", "localhost")), "Hostname mismatch"),
        (replace(good, kafka=secure.stack.connection.kafka), "TLS handshake failed"),
        (Connection(good.kafka), "does not answer as a PLAINTEXT broker"),
        (Connection(secure.connection("SASL_PLAINTEXT").kafka), "--kafka-username"),
    ]:
        with pytest.raises(ServerError, match=cause), admin_client(connection):
            pass
    assert set(threading.enumerate()) <= threads
