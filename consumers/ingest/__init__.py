"""From sensor topics into a store. A message passes through these modules, in this order:

    fetching      the Kafka consumer
    batching      groups what was fetched into batches that are worth a commit
    reader        which offsets to read; follows topics and leaders, with `reconcile` to check a log against the store
    birth_search  reads ahead for the births that Sparkplug's data needs
    splitting     divides a batch that is too costly for one commit
    commit        the five steps of a commit, which use:
      apply         skips offsets that the store has, and writes rows and offsets in one transaction
      formats       converts the records that are not plain msgpack or JSON
      decoding      turns bytes into rows, with the compiled decoder; in a backlog, `lookahead` does so a batch early
      admission     rejects messages that their stream cannot take
      misreadings   warns of what may have been misread, with the flags that `advice` works out for a `mapping`
      label_samples keeps some messages from batch to batch for that
      dead_letters  sends the rejected messages to a topic of their own
      alerts        scores the rows against the watched baselines; `silence` notices streams that have stopped
      settling      seals the windows that a replay has left open
      group_offsets copies the offsets to a consumer group, for lag dashboards

`ingester` is the loop that drives them, and `backfill` is that loop with an end. Apart from the loop, `rebuild` reads
one stream again, through `rereading`, and `inspection` tries flags on a sample of a topic.
"""
