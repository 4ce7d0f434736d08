/* The few functions of librdkafka's public C interface that the fetcher calls.

   They are looked up in the copy that confluent-kafka has loaded, so nothing is needed to build or to link. */

#include <dlfcn.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct {
    int err;
    void *rkt;
    int32_t partition;
    void *payload;
    size_t len;
    void *key;
    size_t key_len;
    int64_t offset;
    void *reserved;
} rd_kafka_message_t;

typedef int zs_on_new_t(void *client, const void *conf, void *opaque, char *error, size_t error_size);
typedef int zs_on_response_t(void *client, int socket, const char *broker, int32_t broker_id, int16_t api,
                             int16_t version, int32_t correlation, size_t size, int64_t rtt, int error, void *opaque);

#define ZS_LIBRDKAFKA(F) \
    F(int, rd_kafka_interceptor_add_on_response_received, void *, const char *, zs_on_response_t *, void *) \
    F(void *, rd_kafka_conf, void *) \
    F(int, rd_kafka_conf_set, void *, const char *, const char *, char *, size_t) \
    F(int, rd_kafka_conf_interceptor_add_on_new, void *, const char *, zs_on_new_t *, void *) \
    F(void *, rd_kafka_queue_new, void *) \
    F(void, rd_kafka_queue_destroy, void *) \
    F(void *, rd_kafka_topic_new, void *, const char *, void *) \
    F(const char *, rd_kafka_topic_name, const void *) \
    F(void, rd_kafka_topic_destroy, void *) \
    F(int, rd_kafka_consume_start_queue, void *, int32_t, int64_t, void *) \
    F(int, rd_kafka_consume_stop, void *, int32_t) \
    F(ssize_t, rd_kafka_consume_batch_queue, void *, int, rd_kafka_message_t **, size_t) \
    F(int, rd_kafka_last_error, void) \
    F(const char *, rd_kafka_message_errstr, const rd_kafka_message_t *) \
    F(int64_t, rd_kafka_message_timestamp, const rd_kafka_message_t *, int *) \
    F(int32_t, rd_kafka_message_leader_epoch, const rd_kafka_message_t *) \
    F(int, rd_kafka_message_headers, const rd_kafka_message_t *, void **) \
    F(int, rd_kafka_header_get_all, const void *, size_t, const char **, const void **, size_t *) \
    F(void, rd_kafka_message_destroy, rd_kafka_message_t *)

#define ZS_DECLARE(result, name, ...) static result (*name)(__VA_ARGS__);
ZS_LIBRDKAFKA(ZS_DECLARE)

/* `path` is of a loaded library that links librdkafka. Gives the name of a function that is missing, or NULL. */
static const char *zs_find_librdkafka(const char *path) {
    void *library = dlopen(path, RTLD_LAZY);
#define ZS_FIND(result, name, ...) \
    if (!library || !(name = (result(*)(__VA_ARGS__))dlsym(library, #name))) return #name;
    ZS_LIBRDKAFKA(ZS_FIND)
    return NULL;
}

/* confluent-kafka does not give out its client. But this module is also a librdkafka plugin, and a plugin is shown
   each client that names it in plugin.library.paths, on the thread that makes the client. */
static _Thread_local void *zs_newest_client;
/* Where that client is to add up the sizes of its fetch responses. It must outlive the client. */
static _Thread_local size_t *zs_newest_counter;

enum { ZS_FETCH_API = 1 };

static int zs_on_response(void *client, int socket, const char *broker, int32_t broker_id, int16_t api,
                          int16_t version, int32_t correlation, size_t size, int64_t rtt, int error, void *counter) {
    if (api == ZS_FETCH_API) __atomic_fetch_add((size_t *)counter, size, __ATOMIC_RELAXED);
    return 0;
}

static size_t zs_take_count(size_t *counter) { return __atomic_exchange_n(counter, 0, __ATOMIC_RELAXED); }

static int zs_on_new(void *client, const void *conf, void *opaque, char *error, size_t error_size) {
    zs_newest_client = client;
    return rd_kafka_interceptor_add_on_response_received(client, "zoomsvd", zs_on_response, zs_newest_counter);
}

__attribute__((visibility("default"))) int conf_init(void *conf, void **opaque, char *error, size_t error_size) {
    return rd_kafka_conf_interceptor_add_on_new(conf, "zoomsvd", zs_on_new, NULL);
}
