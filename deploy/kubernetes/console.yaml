# Optional: list it in kustomization.yaml. Its reports and invoices need the facts in a bucket.
# It has no metrics, so its label keeps it out of the Service that Prometheus scrapes.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: adalloc-console
spec:
  replicas: 1 # sessions are in Redis, so more can share the load
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: adalloc-console}
  template:
    metadata:
      labels: {app.kubernetes.io/name: adalloc-console}
    spec:
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be ADALLOC_ variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: console
          image: adalloc
          args: [console, --console-address, "0.0.0.0:8090"]
          envFrom: [configMapRef: {name: adalloc}]
          ports: [{name: http, containerPort: 8090}]
          lifecycle:
            preStop: {sleep: {seconds: 5}} # until the Service has stopped sending it requests
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          # A restart mends no outage of Redis, so only readiness asks /readyz.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: secrets, mountPath: /etc/adalloc, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: secrets, secret: {secretName: adalloc, defaultMode: 0440}}
---
# For your Ingress, which should end TLS and be private. Then set ADALLOC_CONSOLE_URL to its address.
apiVersion: v1
kind: Service
metadata:
  name: adalloc-console
spec:
  selector: {app.kubernetes.io/name: adalloc-console}
  ports: [{name: http, port: 8090, targetPort: http}]
