# Kafka and Redis are yours to provide, and so is the Secret `adalloc`: see docs/operating/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: adalloc
# Add api.yaml for the HTTP API, and console.yaml for the web console.
resources: [worker.yaml, trainer.yaml, recorder.yaml, service.yaml]

images:
  - name: adalloc
    newName: adalloc # put the name under which you pushed it here
    newTag: 0.2.0

# A generated name changes with the contents, so that a changed setting restarts the pods.
configMapGenerator:
  - name: adalloc
    literals:
      - ADALLOC_KAFKA_BOOTSTRAP=kafka:9092
      - ADALLOC_REDIS_URL_FILE=/etc/adalloc/redis-url
      # With a Redis that has replicas, so that a failover loses no spend:
      # - ADALLOC_REDIS_MIN_REPLICAS=1
      # For billing on impressions or clicks, with a key `token-keys` in the Secret:
      # - ADALLOC_TOKEN_KEYS_FILE=/etc/adalloc/token-keys
      # For facts in a bucket, which the API and the console can read too. See the note in recorder.yaml.
      # - ADALLOC_FACTS=s3://BUCKET/facts
      # - ADALLOC_S3_ACCESS_KEY=ID
      # - ADALLOC_S3_SECRET_KEY_FILE=/etc/adalloc/s3-secret-key
