"""The worker: records in from Kafka, one commit to Redis, decisions out to Kafka."""
