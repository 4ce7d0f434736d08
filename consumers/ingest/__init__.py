"""From sensor topics into a store: the ingester and the backfill."""
