"""Monitoring: a baseline is a PCA model of normal running, and rows are scored against it.

Each row gets three statistics. T² (Hotelling's) is its distance from the mean within the model's components, SPE (the
squared prediction error) is its distance from those components, and shift is T² of the mean of five rows. A row is in
alarm if shift, or the five-row median of T² or of SPE, is over its control limit. A watch scores rows as they are
ingested, and turns a run of alarms into an alert.
"""
