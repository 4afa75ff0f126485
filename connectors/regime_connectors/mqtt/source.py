"""Ticks from the topics `<prefix>/<symbol>`."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from zlib import crc32

from regime_connectors.decoding import MAX_PAYLOAD_BYTES, decode_ticks
from regime_connectors.mqtt.address import MqttAddress
from regime_connectors.mqtt.subscription import Delivery, Subscription
from regime_connectors.mqtt.topics import symbol_of
from regime_connectors.streams import Batch, Source


class MqttSource(Source):
    """A broker keeps the ticks that come while we are away, under `identifier`."""

    def __init__(self, address: MqttAddress, identifier: str, *, resumed: bool) -> None:
        super().__init__(str(address))
        self._symbol_start = len(address.prefix) + 1
        self._subscription = Subscription(
            address, self.link, identifier=identifier, resumed=resumed, max_bytes=MAX_PAYLOAD_BYTES
        )

    async def batches(self) -> AsyncGenerator[Sequence[Batch], None]:
        async with aclosing(self._subscription.groups()) as groups:
            async for group in groups:
                yield [self._batch(delivery) for delivery in group]

    async def close(self) -> None:
        await self._subscription.close()
        self.link.dropped += self._subscription.unread_at_qos_0

    def _batch(self, delivery: Delivery) -> Batch:
        topic, payload, _, redelivered, packet_id, acknowledge = delivery
        # A broker sends a message again under the same packet number, which tells it from a twin with no id.
        receipt = packet_id << 32 | crc32(payload, crc32(topic.encode())) if packet_id else None
        items = decode_ticks(symbol_of(topic[self._symbol_start :]), payload)
        return Batch(items, acknowledge, receipt, redelivered)
