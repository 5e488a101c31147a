"""The errors that hushmeter raises on purpose. Each message is one line that names the cause."""


class HushmeterError(Exception):
    """A failure that is not the caller's input. The command exits with status 1."""


class InputError(HushmeterError, ValueError):
    """A bad parameter, file or setting. The command exits with status 2."""


class ServerError(HushmeterError):
    """A failure of Kafka or Redis: it cannot be reached, refuses us, or did not confirm a write."""


class AccessDenied(ServerError):
    """A refusal by Kafka's ACLs, which trying again will not change."""


class DecodeError(InputError):
    """The error for an unusable record. `reason` is a short, stable code such as `bad_json`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
