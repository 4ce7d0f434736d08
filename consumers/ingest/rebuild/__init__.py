"""Reading one stream again from Kafka, in the same way for one store and for the stores of a cluster.

planning     reads Kafka once, changes nothing, and says what the rebuild will do
lost_rows    the stored rows that the plan has not found in Kafka
driving      carries a plan out, by asking each store for one step after another
rebuilding   those steps, done where the store is
erased_rows  keeps erased ranges erased
"""
