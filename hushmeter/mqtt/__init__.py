"""MQTT: how to reach a broker, and what meters and the bridge say to each other there."""
