import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import java.io.IOException;
import java.io.PrintWriter;
import java.time.Instant;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicLong;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.api.java.tuple.Tuple4;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.runtime.state.VoidNamespace;
import org.apache.flink.runtime.state.VoidNamespaceSerializer;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * The benchmark's job in Flink: sums by meter, and by feeder and step, in keyed heap state.
 *
 * <p>Arguments: brokers, topic prefix and a folder. It takes no checkpoint and writes nothing while
 * it is timed. Afterwards it saves its sums in the folder, to be checked.
 */
public class Peer {
    private static final JsonFactory JSON = new JsonFactory();
    // A feed has few distinct times, and parsing one is slow. hushmeter has the same cache.
    private static final Map<String, Long> TIMES_S = new ConcurrentHashMap<>();
    private static final AtomicLong STARTED_MS = new AtomicLong(), COUNTED_MS = new AtomicLong();

    /** Reads (meter, feeder, time, watts) token by token, which is quicker than binding. */
    static class Parser extends AbstractDeserializationSchema<Tuple4<String, String, Long, Long>> {
        private boolean started;

        @Override
        public Tuple4<String, String, Long, Long> deserialize(byte[] json) throws IOException {
            if (!started) {
                started = true;
                STARTED_MS.compareAndSet(0, System.currentTimeMillis());
            }
            var reading = new Tuple4<String, String, Long, Long>();
            try (JsonParser parser = JSON.createParser(json)) {
                parser.nextToken();
                for (String name; (name = parser.nextFieldName()) != null; ) {
                    parser.nextToken();
                    switch (name) {
                        case "meter" -> reading.f0 = parser.getText();
                        case "feeder" -> reading.f1 = parser.getText();
                        case "time" -> reading.f2 = TIMES_S.computeIfAbsent(
                            parser.getText(), time -> Instant.parse(time).getEpochSecond());
                        case "watts" -> reading.f3 = parser.getLongValue();
                        default -> { }
                    }
                }
            }
            return reading;
        }
    }

    /** Sums each source's readings by window before the shuffle, which is most of Flink's cost. */
    static class Combine extends AbstractStreamOperator<Tuple2<String, Long>>
            implements OneInputStreamOperator<Tuple4<String, String, Long, Long>, Tuple2<String, Long>> {
        private static final int READINGS_AT_ONCE = 200_000;
        private final HashMap<String, HashMap<Long, long[]>> sums = new HashMap<>();
        private int held;

        @Override
        public void processElement(StreamRecord<Tuple4<String, String, Long, Long>> record) {
            var reading = record.getValue();
            sums.computeIfAbsent(reading.f1, feeder -> new HashMap<>())
                .computeIfAbsent(reading.f2, time -> new long[1])[0] += reading.f3;
            if (++held == READINGS_AT_ONCE) {
                finish();
            }
        }

        @Override
        public void finish() {
            sums.forEach((feeder, windows) -> windows.forEach((time, watts) ->
                output.collect(new StreamRecord<>(Tuple2.of(feeder + "|" + time, watts[0])))));
            sums.clear();
            held = 0;
        }
    }

    /** One sum for each key. */
    static class Sum extends AbstractStreamOperator<Long>
            implements OneInputStreamOperator<Tuple2<String, Long>, Long> {
        private static final ValueStateDescriptor<Long> WATTS =
            new ValueStateDescriptor<>("watts", Types.LONG);
        private final String name;
        private transient ValueState<Long> sum;

        Sum(String name) {
            this.name = name;
        }

        @Override
        public void open() throws Exception {
            sum = getPartitionedState(WATTS);
        }

        @Override
        public void processElement(StreamRecord<Tuple2<String, Long>> record) throws IOException {
            Long before = sum.value();
            sum.update((before == null ? 0 : before) + record.getValue().f1);
        }

        @Override
        public void finish() throws Exception {
            COUNTED_MS.accumulateAndGet(System.currentTimeMillis(), Math::max);
            // Saving must not take a core from an operator that is still counting.
            Thread.sleep(2000);
            int task = getRuntimeContext().getTaskInfo().getIndexOfThisSubtask();
            try (PrintWriter file = new PrintWriter(name + "-" + task)) {
                getKeyedStateBackend().applyToAllKeys(
                    VoidNamespace.INSTANCE, VoidNamespaceSerializer.INSTANCE, WATTS,
                    (key, state) -> file.println(key + " " + state.value()));
            }
        }
    }

    public static void main(String[] args) throws Exception {
        var source = KafkaSource.<Tuple4<String, String, Long, Long>>builder()
            .setBootstrapServers(args[0])
            .setTopics(args[1] + ".readings-json")
            .setStartingOffsets(OffsetsInitializer.earliest())
            .setBounded(OffsetsInitializer.latest())
            .setProperty("max.poll.records", "10000")
            .setProperty("receive.buffer.bytes", "-1")
            .setProperty("register.consumer.metrics", "false")
            .setValueOnlyDeserializer(new Parser())
            .build();
        var settings = Configuration.fromMap(Map.of(
            "pipeline.object-reuse", "true",
            "rest.bind-address", "127.0.0.1",
            "jobmanager.bind-host", "127.0.0.1",
            "taskmanager.bind-host", "127.0.0.1"));
        var job = StreamExecutionEnvironment.createLocalEnvironment(2, settings);
        var pair = Types.<Tuple2<String, Long>>TUPLE(Types.STRING, Types.LONG);
        DataStream<Tuple4<String, String, Long, Long>> readings =
            job.fromSource(source, WatermarkStrategy.noWatermarks(), "readings");
        readings.map(reading -> Tuple2.of(reading.f0, reading.f3), pair)
            .keyBy(sum -> sum.f0, Types.STRING)
            .transform("meters", Types.LONG, new Sum(args[2] + "/meters"));
        readings.transform("combine", pair, new Combine())
            .keyBy(sum -> sum.f0, Types.STRING)
            .transform("windows", Types.LONG, new Sum(args[2] + "/windows"));
        job.execute();
        System.out.println("finished in " + (COUNTED_MS.get() - STARTED_MS.get()) + " ms");
        // It stays, so that its peak memory can be read.
        Thread.currentThread().join();
    }
}
