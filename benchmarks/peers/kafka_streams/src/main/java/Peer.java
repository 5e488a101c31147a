import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.time.Instant;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.LongAdder;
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
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.state.BuiltInDslStoreSuppliers.InMemoryDslStoreSuppliers;

/**
 * The benchmark's job in Kafka Streams: sums by meter, and event-time windows by feeder.
 *
 * <p>Arguments: brokers, topic prefix, records in the backlog, interval and grace period in seconds.
 */
public class Peer {
    public record Reading(
        String meter, String feeder, String time, long watts, long noise_scale_w, long interval_s) {}

    record Window(long meters, long watts) {}

    private static final ObjectReader READER = new ObjectMapper().readerFor(Reading.class);
    // A feed has few distinct times, and parsing one is slow. hushmeter has the same cache.
    private static final Map<String, Long> TIMES_MS = new ConcurrentHashMap<>();
    private static final LongAdder WINDOWED = new LongAdder();
    private static volatile boolean started;

    private static Reading parse(String topic, byte[] json) {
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

    private static long timeMs(Reading reading) {
        return TIMES_MS.computeIfAbsent(reading.time(), time -> Instant.parse(time).toEpochMilli());
    }

    private static Window add(String feeder, Long watts, Window window) {
        WINDOWED.increment();
        return new Window(window.meters() + 1, window.watts() + watts);
    }

    public static void main(String[] args) throws InterruptedException {
        String prefix = args[1];
        long records = Long.parseLong(args[2]);
        Duration interval = Duration.ofSeconds(Long.parseLong(args[3]));
        Duration grace = Duration.ofSeconds(Long.parseLong(args[4]));
        Serde<Reading> json = Serdes.serdeFrom((topic, reading) -> null, Peer::parse);
        Serde<Window> windows = Serdes.serdeFrom(
            (topic, w) -> ByteBuffer.allocate(16).putLong(w.meters()).putLong(w.watts()).array(),
            (topic, bytes) -> new Window(ByteBuffer.wrap(bytes).getLong(), ByteBuffer.wrap(bytes).getLong(8)));

        StreamsBuilder builder = new StreamsBuilder();
        KStream<String, Reading> readings = builder.stream(
            prefix + ".readings-json",
            Consumed.with(Serdes.String(), json)
                .withTimestampExtractor((record, previous) -> timeMs((Reading) record.value())));
        readings.mapValues(Reading::watts)
            .groupByKey(Grouped.with(Serdes.String(), Serdes.Long()))
            .reduce(Long::sum, Materialized.as("sums"));
        readings.map((meter, r) -> KeyValue.pair(r.feeder(), r.watts()))
            .groupByKey(Grouped.with(Serdes.String(), Serdes.Long()))
            .windowedBy(TimeWindows.ofSizeAndGrace(interval, grace))
            .aggregate(() -> new Window(0, 0), Peer::add, Materialized.with(Serdes.String(), windows))
            .toStream((key, w) -> key.key() + "|" + key.window().startTime())
            .mapValues(w -> Long.toString(w.watts()))
            .to(prefix + ".windows", Produced.with(Serdes.String(), Serdes.String()));

        Properties settings = new Properties();
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, args[0]);
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, prefix);
        settings.put(StreamsConfig.STATE_DIR_CONFIG, "state");
        settings.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, 2);
        // As in hushmeter, state is in memory with a changelog, and is saved at least every 30 s.
        settings.put(StreamsConfig.DSL_STORE_SUPPLIERS_CLASS_CONFIG, InMemoryDslStoreSuppliers.class);
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 30_000);
        // This holds every meter, so that a sum is written once for each commit.
        settings.put(StreamsConfig.STATESTORE_CACHE_MAX_BYTES_CONFIG, 256 << 20);
        settings.put(StreamsConfig.producerPrefix("batch.size"), 256 << 10);
        KafkaStreams streams = new KafkaStreams(builder.build(), settings);
        streams.start();
        // Closing flushes the caches, so the last windows do not wait for a commit.
        while (WINDOWED.sum() < records) {
            Thread.sleep(20);
        }
        streams.close();
        System.out.println("finished");
        // It stays, so that its peak memory can be read.
        Thread.currentThread().join();
    }
}
