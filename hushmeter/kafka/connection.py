"""Where the servers are, and how each client library logs in to them."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit

from hushmeter.errors import InputError

DEFAULT_NAMESPACE = "hushmeter"
SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::(?P<port>[0-9]{1,5}))?")


@dataclass(frozen=True)
class KafkaSecurity:
    """Kafka's TLS and SASL settings. A certificate implies TLS, and a user name implies SASL."""

    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    sasl_mechanism: str | None = None
    username: str = ""
    password: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if self.sasl_mechanism not in (None, *SASL_MECHANISMS):
            raise InputError(f"the SASL mechanism must be one of {', '.join(SASL_MECHANISMS)}")
        if (self.password or self.sasl_mechanism) and not self.username:
            raise InputError("logging in to Kafka needs a user name: set --kafka-username")
        if self.username and not self.password:
            raise InputError(
                "logging in to Kafka needs a password: "
                "set HUSHMETER_KAFKA_PASSWORD or --kafka-password-file"
            )
        if self.key_file and not self.cert_file:
            raise InputError("--kafka-key-file needs --kafka-cert-file")
        if self.ca_file or self.cert_file:
            object.__setattr__(self, "tls", True)
            self.ssl_context()
        if self.username and not self.sasl_mechanism:
            object.__setattr__(self, "sasl_mechanism", "SCRAM-SHA-512")

    @property
    def protocol(self) -> str:
        """Kafka's name for this combination."""
        transport = "SSL" if self.tls else "PLAINTEXT"
        return f"SASL_{transport}" if self.username else transport

    def ssl_context(self) -> ssl.SSLContext:
        """A context that checks the broker's certificate and name."""
        context = trusting(self.ca_file)
        if self.cert_file:
            try:
                # An empty password, so that an encrypted key fails instead of prompting.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise InputError(
                    f"cannot read {self.cert_file} and its key as unencrypted PEM: {error.strerror}"
                ) from None
        return context


@dataclass(frozen=True)
class Connection:
    """One deployment's servers and the prefix of its topics and keys.

    A password in the Redis URL moves to `redis_password`, so `kafka`, `redis` and the repr are
    safe to print. The `*_options` and `redis_url` hold secrets.
    """

    kafka: str = ""
    redis: str = ""
    namespace: str = DEFAULT_NAMESPACE
    kafka_security: KafkaSecurity = field(default_factory=KafkaSecurity)
    redis_password: str = field(default="", repr=False)
    redis_ca_file: Path | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}", self.namespace):
            raise InputError(
                f"the namespace {self.namespace!r} must be 1 to 100 letters, digits, '-' or '_'"
            )
        if self.kafka:
            brokers = [_broker_address(text.strip()) for text in self.kafka.split(",")]
            object.__setattr__(self, "kafka", ",".join(brokers))
        if self.redis:
            url, password = _split_redis_url(self.redis)
            object.__setattr__(self, "redis", url)
            object.__setattr__(self, "redis_password", password or self.redis_password)
            if self.redis_ca_file:
                if not url.startswith("rediss://"):
                    raise InputError("--redis-ca-file needs a URL that starts with rediss://")
                trusting(self.redis_ca_file)

    def topic(self, name: str) -> str:
        """The full name of one of the deployment's topics."""
        return f"{self.namespace}.{name}"

    def kafka_python_options(self) -> dict[str, Any]:
        """Keyword arguments for a kafka-python client."""
        security = self.kafka_security
        options: dict[str, Any] = {"bootstrap_servers": self.kafka.split(",")}
        if security.protocol != "PLAINTEXT":
            options["security_protocol"] = security.protocol
        if security.tls:
            options["ssl_context"] = security.ssl_context()
        if security.username:
            options["sasl_mechanism"] = security.sasl_mechanism
            options["sasl_plain_username"] = security.username
            options["sasl_plain_password"] = security.password
        return options

    def aiokafka_options(self) -> dict[str, Any]:
        """Keyword arguments for an aiokafka client, which took its names from kafka-python."""
        return self.kafka_python_options()

    def confluent_options(self) -> dict[str, Any]:
        """Settings for a confluent-kafka client."""
        security = self.kafka_security
        options = {
            "bootstrap.servers": self.kafka,
            "security.protocol": security.protocol,
            "ssl.ca.location": security.ca_file or (_system_ca_file() if security.tls else None),
            "ssl.certificate.location": security.cert_file,
            "ssl.key.location": security.key_file or security.cert_file,
            "sasl.mechanism": security.sasl_mechanism,
            "sasl.username": security.username,
            "sasl.password": security.password,
        }
        return {name: str(value) for name, value in options.items() if value}

    def redis_options(self) -> dict[str, Any]:
        """Keyword arguments for `redis.Redis.from_url`, plain or asyncio."""
        if not self.redis:
            raise InputError("say where Redis is, with --redis URL or --data-dir DIR")
        options: dict[str, Any] = {"url": self.redis}
        if self.redis_password:
            options["password"] = self.redis_password
        if self.redis.startswith("rediss://"):
            options["ssl_check_hostname"] = True
        if self.redis_ca_file:
            options["ssl_ca_certs"] = str(self.redis_ca_file)
        return options

    def redis_url(self) -> str:
        """The Redis URL with its password in it."""
        if not self.redis_password:
            return self.redis
        parts = urlsplit(self.redis)
        user, _, address = parts.netloc.rpartition("@")
        login = f"{user}:{quote(self.redis_password, safe='')}"
        return self.redis.replace(f"://{parts.netloc}", f"://{login}@{address}", 1)


def trusting(ca_file: Path | None) -> ssl.SSLContext:
    """A TLS context that trusts the authorities in `ca_file`, else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot read {ca_file} as PEM certificates: {error.strerror}") from None


def _system_ca_file() -> str | None:
    """What Python trusts; confluent-kafka's own OpenSSL may look elsewhere."""
    return ssl.get_default_verify_paths().cafile


# The two parsers below never quote their input in an error: a mistyped address may hold a password.


def _broker_address(text: str) -> str:
    match = _ADDRESS.fullmatch(text)
    if not match or not 0 < int(match["port"] or 9092) < 65536:
        raise InputError("the Kafka address must be HOST:PORT, or several with commas between")
    return f"{match['host']}:{match['port'] or 9092}"


def _split_redis_url(text: str) -> tuple[str, str]:
    """The URL without its password, and the password."""
    try:
        parts = urlsplit(text if "://" in text else f"redis://{text}")
        if parts.scheme == "unix":
            valid = bool(parts.path)
        else:
            valid = parts.scheme in ("redis", "rediss") and bool(parts.hostname) and parts.port != 0
            valid = valid and bool(re.fullmatch(r"(/[0-9]*)?", parts.path))
    except ValueError:
        valid = False
    if not valid or parts.fragment or "@" in parts.query or "password" in parse_qs(parts.query):
        raise InputError(
            "the Redis URL must be redis://[USER@]HOST:PORT[/DB], or rediss://... for TLS; "
            "give its password in HUSHMETER_REDIS_PASSWORD"
        )
    user = f"{parts.username}@" if parts.username else ""
    query = f"?{parts.query}" if parts.query else ""
    url = f"{parts.scheme}://{user}{parts.netloc.rpartition('@')[2]}{parts.path}{query}"
    return url, unquote(parts.password or "")
