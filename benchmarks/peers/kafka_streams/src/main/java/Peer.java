import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;

/** The benchmark's job in Kafka Streams. Arguments: brokers, topic prefix, meters a feeder. */
public class Peer {
    public record Reading(String meter, String feeder, String time, long watts, long noise_scale_w) {}

    record Window(long meters, long watts) {}

    private static final ObjectReader READER = new ObjectMapper().readerFor(Reading.class);
    private static volatile boolean started;

    private static Reading parse(byte[] json) {
        if (!started) {
            started = true;
            System.out.println("started " + System.currentTimeMillis());
        }
        try {
            return READER.readValue(json);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    public static void main(String[] args) {
        String prefix = args[1];
        long meters = Long.parseLong(args[2]);
        Serde<Window> windows = Serdes.serdeFrom(
            (topic, w) -> ByteBuffer.allocate(16).putLong(w.meters()).putLong(w.watts()).array(),
            (topic, bytes) -> new Window(ByteBuffer.wrap(bytes).getLong(), ByteBuffer.wrap(bytes).getLong(8)));

        StreamsBuilder builder = new StreamsBuilder();
        KStream<String, Reading> readings = builder
            .stream(prefix + ".readings-json", Consumed.with(Serdes.String(), Serdes.ByteArray()))
            .mapValues(Peer::parse);
        readings.mapValues(Reading::watts)
            .groupByKey(Grouped.with(Serdes.String(), Serdes.Long()))
            .reduce(Long::sum, Materialized.as("sums"));
        readings.map((meter, r) -> KeyValue.pair(r.feeder() + "|" + r.time(), r.watts()))
            .groupByKey(Grouped.with(Serdes.String(), Serdes.Long()))
            .aggregate(
                () -> new Window(0, 0),
                (key, watts, w) -> new Window(w.meters() + 1, w.watts() + watts),
                Materialized.with(Serdes.String(), windows))
            .toStream()
            .filter((key, w) -> w.meters() == meters)
            .mapValues(w -> Long.toString(w.watts()))
            .to(prefix + ".windows", Produced.with(Serdes.String(), Serdes.String()));

        Properties settings = new Properties();
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, args[0]);
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, prefix);
        settings.put(StreamsConfig.STATE_DIR_CONFIG, "state");
        settings.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, 2);
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 1000);
        settings.put(StreamsConfig.STATESTORE_CACHE_MAX_BYTES_CONFIG, 128 << 20);
        settings.put(StreamsConfig.producerPrefix("batch.size"), 256 << 10);
        KafkaStreams streams = new KafkaStreams(builder.build(), settings);
        Runtime.getRuntime().addShutdownHook(new Thread(streams::close));
        streams.start();
    }
}
