"""Runs the agents on Faust, over in-process channels or Apache Kafka."""
