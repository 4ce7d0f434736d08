"""Decodes sensor messages, in msgpack or JSON, into arrays of times and values. Start at decoder.pyx."""
