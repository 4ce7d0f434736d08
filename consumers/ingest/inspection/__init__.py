"""What an ingester would make of a sample of a topic, with the flags that suit it best. Nothing is stored.

flag_choice     takes the flags from `advice`, tries them, and puts the answer together
trial           decodes the sample as an ingester would
recommending    the interval, the hold and the counters
inspected       the answer's types, and its description of streams and rejections
"""

from .flag_choice import inspect_sample
from .inspected import InspectedSensor, InspectedStream, Inspection

__all__ = ["InspectedSensor", "InspectedStream", "Inspection", "inspect_sample"]
