"""Times in files: their spellings (`stamps`), their zones (`zones`), and following a time rule (`moments`)."""

NO_TIME = -(2**63)  # in an array of nanoseconds. It is numpy's NaT
