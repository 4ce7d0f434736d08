"""Live alerts. Scoring puts them in the store's outbox, with their rows; the sender takes them from there to Kafka."""

from .alert_sender import AlertSender, take_alerts
from .live_scoring import LiveScoring

__all__ = ["AlertSender", "LiveScoring", "take_alerts"]
