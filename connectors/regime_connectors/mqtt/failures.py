"""The ways in which a connection to a broker fails."""

from regime_connectors.errors import ConnectorError
from regime_connectors.mqtt.address import MqttAddress


class LinkLost(Exception):
    """A failure that may pass, unlike a ConnectorError."""


class NotWelcomed(LinkLost):
    """Something listens at the address, but it did not accept the connection."""


def untrusted(address: MqttAddress, cause: str) -> ConnectorError:
    advice = "; name an authority of your own with ca=FILE" if "VERIFY_FAILED" in cause else ""
    if "mismatch" in cause:
        advice = f"; the broker's certificate must list {address.host} in its subjectAltName"
    return ConnectorError(f"{address}: a certificate was refused or is missing: {cause}{advice}")
