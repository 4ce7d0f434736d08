"""The long-running loops: ingester, backfill and query worker."""
