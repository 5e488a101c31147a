"""From episodes to events, from events to alerts, and from alerts to a person."""
