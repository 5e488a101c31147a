"""The topics and messages between meters and the bridge.

A broker confirms a message before it is on any disk. So a meter trusts only the bridge's receipt,
which is sent once Kafka has the message.
"""

import hashlib

import msgspec

from hushmeter.errors import InputError

# The bridge's login in the broker's configuration that we ship.
BRIDGE_USERNAME = "hushmeter-bridge"


class Receipt(msgspec.Struct, omit_defaults=True):
    """The bridge's word to one meter, with the `digest` of each message that it has dealt with."""

    stored: list[str] = []
    # The cause of each refusal. Sending these again would not help.
    rejected: dict[str, str] = {}


def digest(payload: bytes) -> str:
    """What a receipt calls a message."""
    return hashlib.sha256(payload).hexdigest()[:16]


def readings_topic(namespace: str, meter: str) -> str:
    """Where a meter sends its readings and settlements."""
    return f"{namespace}/{meter}/readings"


def receipts_topic(namespace: str, meter: str) -> str:
    """Where the bridge answers a meter."""
    return f"{namespace}/{meter}/receipts"


def deployment_topic(namespace: str) -> str:
    """Where the bridge keeps, as a retained message, what a meter must know of the deployment."""
    return f"{namespace}/deployment"


def check_meter_id(meter: str) -> None:
    """Refuse an id that cannot be one level of a topic."""
    if set(meter) & set("/+#"):
        raise InputError("over MQTT, a meter id cannot hold /, + or #")
