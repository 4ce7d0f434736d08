"""Says what may have been misread in a batch, and which flags would read it: in the log, on streams, in dead letters.

examiner        turns the decoder's `Suspicion`s, each with an example, into warnings
shape_findings  what one message says about all of its shape, with the flags that `advice` works out for it
cures           the words that tell the user what to do
log_once        keeps each warning to one line in the log
"""

from .cures import RANDOM_KEY
from .examiner import Examiner, Misreading, warn_of_random_keys
from .log_once import warn_once

__all__ = ["RANDOM_KEY", "Examiner", "Misreading", "warn_of_random_keys", "warn_once"]
