"""Dead letters: copies of the messages that could not be stored, with their cause, in a topic of their own.

letters        writes a dead letter's headers, and reads them back
letter_sender  sends them, until Kafka confirms them
causes         counts them by their cause
resending      lists those that are still open, and sends their messages again
"""

from .letter_sender import DeadLetters, RejectionLog
from .letters import letter

__all__ = ["DeadLetters", "RejectionLog", "letter"]
