"""Where the servers are, and how each client library logs in to them."""

import re
from dataclasses import dataclass
from typing import Any

from hushmeter.errors import InputError


@dataclass(frozen=True)
class Connection:
    """One deployment's servers and the prefix of its topics and keys."""

    kafka: str = ""
    redis: str = ""
    namespace: str = "hushmeter"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}", self.namespace):
            raise InputError(
                f"the namespace {self.namespace!r} must be 1 to 100 letters, digits, '-' or '_'"
            )

    def topic(self, name: str) -> str:
        """The full name of one of the deployment's topics."""
        return f"{self.namespace}.{name}"

    def kafka_python_options(self) -> dict[str, Any]:
        """Keyword arguments for a kafka-python client."""
        return {"bootstrap_servers": self.kafka.split(",")}

    def aiokafka_options(self) -> dict[str, Any]:
        """Keyword arguments for an aiokafka client."""
        return {"bootstrap_servers": self.kafka.split(",")}

    def confluent_options(self) -> dict[str, Any]:
        """Settings for a confluent-kafka client."""
        return {"bootstrap.servers": self.kafka}

    def redis_options(self) -> dict[str, Any]:
        """Keyword arguments for `redis.Redis.from_url`, plain or asyncio."""
        return {"url": self.redis if "://" in self.redis else f"redis://{self.redis}"}
