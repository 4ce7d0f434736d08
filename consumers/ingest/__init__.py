"""From sensor topics into a store. A message passes through these modules, in this order:

    fetching      the Kafka consumer
    batching      groups what was fetched into batches that are worth a commit
    reader        which offsets to read; follows topics and leaders, with `reconcile` to check a log against the store
    birth_search  reads ahead for the births that Sparkplug's data needs
    splitting     divides a batch that is too costly for one commit
    commit        the five steps of a commit, which use:
      apply         skips offsets that the store has, and writes rows and offsets in one transaction
      formats       converts the records that are not plain msgpack or JSON
      decoding      turns bytes into rows, with the compiled decoder
      admission     rejects messages that their stream cannot take
      misreadings   warns of what may have been misread, with the flags that `advice` works out for a `mapping`
      dead_letters, alerts, group_offsets

`ingester` is the loop that drives them, and `backfill` is that loop with an end. `resending` is apart from it: it sends
dead letters' messages again.

A rebuild reads one stream again: `rebuild_plan` says what it will do and drives it, `rebuilding` does the writing, and
both fetch through `rereading`.
"""
