"""Reaching Kafka: logins, clients and the topics of a deployment."""
