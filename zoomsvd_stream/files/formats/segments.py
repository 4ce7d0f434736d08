"""LabVIEW's segments: a file may have several, each with a header and a start of its own."""

from ...errors import BadRowError

SEGMENT_END = "***End_of_Header***"  # ends the file's header, and then that of each segment


def new_segment(line: int) -> BadRowError:
    return BadRowError(
        f"line {line}: a second LabVIEW segment has a start of its own; cut the file before each segment, or, if its "
        "X_Value counts on through them, give --bad-lines skip"
    )
