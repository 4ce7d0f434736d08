"""The column codec. matrix.h spells out its bytes."""
