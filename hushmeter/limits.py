"""What a reading may hold. Past any of these it is refused with the reason."""

MAX_ID_BYTES = 64
MAX_TRUE_WATTS = 10_000_000
# Squares of this, summed over 36 million meters, still fit in 64 bits.
MAX_SCALE_W = 500_000
# The largest true reading plus the largest draw (45 scales) stays inside this.
MAX_WATTS = 50_000_000

# Steps fit in 32 unsigned bits even at one a second.
MIN_TIME_S = 946_684_800  # 2000-01-01
MAX_TIME_S = 4_102_444_800  # 2100-01-01
# How far a reading may be ahead of the broker's clock.
MAX_LEAD_S = 86_400

MAX_JSON_BYTES = 4096
MAX_RECORD_BYTES = 1_000_000
MAX_FRAME_READINGS = 262_144
MAX_FRAME_METERS = 65_536
# Feeder names that one meter may be the first to use, so that it cannot grow state for ever.
MAX_NEW_FEEDERS_PER_METER = 64

# An exact total is outside the privacy guarantee, so none is published for a smaller group.
MIN_REFERENCE_METERS = 10

# A deployment's size, unless the operator raises it. Each new id costs memory for good.
MAX_METERS = 50_000_000
MAX_FEEDERS = 100_000
