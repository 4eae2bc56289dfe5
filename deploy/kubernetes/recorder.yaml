apiVersion: apps/v1
kind: Deployment
metadata:
  name: adalloc-recorder
spec:
  replicas: 1
  strategy: {type: Recreate} # a second would take the facts over, and end the first
  selector:
    matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: recorder}
  template:
    metadata:
      labels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: recorder}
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
        - name: recorder
          image: adalloc
          args: [record]
          # For a bucket, take out this line, the volume `facts` and its claim.
          env: [{name: ADALLOC_FACTS, value: /facts}]
          envFrom: [configMapRef: {name: adalloc}]
          ports: [{name: http, containerPort: 9464}]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          # A restart mends neither an outage nor a halt, so only readiness asks /readyz.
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
            - {name: facts, mountPath: /facts}
            - {name: secrets, mountPath: /etc/adalloc, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: secrets, secret: {secretName: adalloc, defaultMode: 0440}}
        - {name: facts, persistentVolumeClaim: {claimName: adalloc-facts}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: adalloc-facts
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
