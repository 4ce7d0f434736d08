"""Marks that choose the Kafka behind `site` and `new_site`. Without one, a test runs on the Kafka in memory."""

import pytest

on_broker = pytest.mark.parametrize("where", ["broker"])
on_both = pytest.mark.parametrize("where", ["memory", pytest.param("broker", marks=pytest.mark.real_broker)])
