"""What a worker does about frames or JSON readings that Kafka deleted before it had read them."""

import logging

from hushmeter.errors import HushmeterError

_log = logging.getLogger(__name__)


def stop_or_accept_loss(topic: str, partition: int, offsets: range, is_accepted: bool) -> str:
    """Raise an error, unless the operator has accepted such losses. Returns the loss in words."""
    loss = (
        f"offsets {offsets.start} to {offsets.stop - 1} of {topic}[{partition}] "
        "were deleted before they were counted"
    )
    if not is_accepted:
        raise HushmeterError(f"{loss}; to go on without them, add --accept-lost-input")
    _log.error("%s; going on without them", loss)
    return loss
