import pytest
from redis.connection import parse_url

from hushmeter.errors import InputError
from hushmeter.kafka.connection import Connection, KafkaSecurity


@pytest.mark.parametrize(
    ("given", "shown", "password"),
    [
        ("localhost:7000", "redis://localhost:7000", ""),
        ("redis://:p%40ss@localhost:7000/2", "redis://localhost:7000/2", "p@ss"),
        ("rediss://ann:a:b@c@[::1]:7000?db=1", "rediss://ann@[::1]:7000?db=1", "a:b@c"),
        ("unix://:pw@/run/redis.sock", "unix:///run/redis.sock", "pw"),
    ],
)
def test_a_password_leaves_the_redis_url_and_can_be_put_back(given, shown, password):
    connection = Connection(redis=given)
    assert (connection.redis, connection.redis_password) == (shown, password)
    assert parse_url(connection.redis_url()).get("password", "") == password
    assert Connection(redis=connection.redis_url()) == connection


def test_the_repr_holds_no_secret():
    security = KafkaSecurity(username="ann", password="s3cret")
    assert "s3cret" not in repr(
        Connection("localhost:1", "redis://:s3cret@localhost", "n", security)
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"redis": "redis://:s3cret/x@localhost"},
        {"redis": "redis://ann:12#s3cret@localhost"},
        {"redis": "redis://ann:12?s3cret@localhost"},
        {"redis": "redis://localhost?password=s3cret"},
        {"redis": "http://:s3cret@localhost"},
        {"kafka": "ann:s3cret@localhost:9092"},
        {"kafka": "localhost:s3cret"},
        {"kafka": "localhost:70000"},
        {"kafka": "localhost:9092,"},
    ],
)
def test_a_bad_address_is_refused_without_being_quoted(fields):
    with pytest.raises(InputError, match="must be") as raised:
        Connection(**fields)
    assert "s3cret" not in str(raised.value)


def test_brokers_get_the_usual_port():
    assert Connection("localhost, [::1]:7").kafka == "localhost:9092,[::1]:7"


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"username": "ann"}, "needs a password"),
        ({"password": "x"}, "needs a user name"),
        ({"sasl_mechanism": "GSSAPI"}, "must be one of"),
        ({"key_file": __file__}, "needs --kafka-cert-file"),
        ({"ca_file": __file__}, "as PEM certificates"),
        ({"cert_file": __file__}, "as unencrypted PEM"),
    ],
)
def test_incomplete_security_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        KafkaSecurity(**fields)


def test_an_authority_for_a_redis_without_tls_is_refused():
    with pytest.raises(InputError, match="rediss://"):
        Connection(redis="redis://localhost", redis_ca_file=__file__)
