"""Kafka and Redis on loopback that insist on TLS, logins and ACLs."""

import datetime
import ipaddress
import shutil
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from kafka.admin import ScramMechanism, UserScramCredentialUpsertion

from hushmeter.kafka.clients import admin_client
from hushmeter.kafka.connection import Connection, KafkaSecurity
from hushmeter_cli.stack.kafka_install import KafkaUnavailable
from hushmeter_cli.stack.local import LocalStack
from hushmeter_cli.stack.ports import LOOPBACK, free_port, is_listening

KAFKA_PASSWORD = "kafka-s3cret,=:@/"
REDIS_PASSWORD = "redis-s3cret,=:@/"
# These log in by PLAIN and may do only what their ACLs say; `admin` may do anything.
LIMITED_USERS = (
    *("setup", "producer", "meter", "json-sender", "bridge"),
    *("worker", "monitor", "billing", "audit"),
)


@dataclass
class SecureServers:
    stack: LocalStack
    # Self-signed: the authority, and every server's and client's certificate.
    certificate: Path
    key: Path
    kafka_ports: dict[str, int]
    redis_port: int

    def connection(self, protocol="SASL_SSL", mechanism="SCRAM-SHA-512", **changes):
        security = {}
        if protocol.endswith("SSL"):
            security["ca_file"] = self.certificate
        if protocol == "SSL":
            security |= {"cert_file": self.certificate, "key_file": self.key}
        else:
            security |= {
                "sasl_mechanism": mechanism,
                "username": "admin",
                "password": KAFKA_PASSWORD,
            }
        return Connection(
            f"{LOOPBACK}:{self.kafka_ports[protocol]}",
            f"rediss://{LOOPBACK}:{self.redis_port}",
            kafka_security=KafkaSecurity(**security | changes),
            redis_password=REDIS_PASSWORD,
            redis_ca_file=self.certificate,
        )


@contextmanager
def secure_servers(folder):
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server, since the bundled server has no TLS")
    certificate, key = write_certificate(folder)
    ports = {}
    for protocol in ("SASL_SSL", "SASL_PLAINTEXT", "SSL"):
        ports[protocol] = free_port(ports.values())
    settings = _kafka_settings(folder, certificate, key, ports)
    try:
        with LocalStack(Connection(), "apache", kafka_settings=settings) as stack:
            _add_scram_user(stack.connection)
            yield SecureServers(stack, certificate, key, ports, _redis(stack, certificate, key))
    except KafkaUnavailable as error:
        pytest.skip(str(error))


def write_certificate(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(LOOPBACK))])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(address, critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / "cert.pem", folder / "key.pem"


def _kafka_settings(folder, certificate, key, ports):
    (folder / "keystore.pem").write_text(key.read_text() + certificate.read_text())
    users = " ".join(f'user_{user}="{KAFKA_PASSWORD}"' for user in ("admin", *LIMITED_USERS))
    plain = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    logins = {"plain": plain, "scram-sha-256": scram, "scram-sha-512": scram}
    return {
        "listeners": ",".join(f"{name}://{LOOPBACK}:{port}" for name, port in ports.items()),
        "listener.security.protocol.map": ",".join(
            ["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in ("PLAINTEXT", *ports))]
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificate,
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(logins).upper(),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=test",
        **{
            f"listener.name.{listener}.{mechanism}.sasl.jaas.config": module
            for listener in ("sasl_ssl", "sasl_plaintext")
            for mechanism, module in logins.items()
        },
    }


def _add_scram_user(connection):
    with admin_client(connection) as admin:
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            admin.alter_user_scram_credentials(
                [UserScramCredentialUpsertion("admin", mechanism, KAFKA_PASSWORD)]
            )


def _redis(stack, certificate, key):
    port = free_port()
    config = certificate.with_name("redis.conf")
    config.write_text(
        f"bind {LOOPBACK}\nport 0\ntls-port {port}\ntls-cert-file {certificate}\n"
        f'tls-key-file {key}\ntls-auth-clients no\nrequirepass "{REDIS_PASSWORD}"\nsave ""\n'
    )
    child = stack.children.start("redis", ["redis-server", str(config)])
    child.wait_until(lambda: is_listening(port))
    return port
