"""Baselines of normal running, and the alarms and alerts that they raise."""
