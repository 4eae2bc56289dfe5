# For Prometheus and the status page. Pods that are not ready have the most to say, so stay listed.
apiVersion: v1
kind: Service
metadata:
  name: adalloc
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: adalloc}
  ports: [{name: http, port: 9464, targetPort: http}]
