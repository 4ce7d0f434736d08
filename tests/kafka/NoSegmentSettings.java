import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses what managed Kafka services refuse, and like some of them does not say which setting it was. */
public class NoSegmentSettings implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        if (topic.topic().startsWith("__")) {
            return; // Kafka's own
        }
        if (topic.configs().containsKey("segment.ms") || topic.configs().containsKey("segment.bytes")) {
            throw new PolicyViolationException("Request parameters do not satisfy the configured policy.");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
