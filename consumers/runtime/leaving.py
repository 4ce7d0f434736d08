"""Closing a consumer that commits, without waiting long for a broker that is away."""

from threading import Thread

from confluent_kafka import Consumer

_PATIENCE_SECONDS = 5.0


def leave(consumer: Consumer) -> None:
    """librdkafka may wait minutes for a commit that it has sent. Ours only save work, so that goes on unwatched."""
    closer = Thread(target=consumer.close, name="zoomsvd-close", daemon=True)
    closer.start()
    closer.join(_PATIENCE_SECONDS)
