# Optional: list it in kustomization.yaml, and add the key `api-key` to the Secret.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: adalloc-api
spec:
  replicas: 2 # each uses one core
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: api}
  template:
    metadata:
      labels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: api}
    spec:
      terminationGracePeriodSeconds: 45 # to answer what it has, and publish its backlog
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be ADALLOC_ variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: api}
      containers:
        - name: api
          image: adalloc
          args: [api, --api-address, "0.0.0.0:8080"]
          env: [{name: ADALLOC_API_KEY_FILE, value: /etc/adalloc/api-key}]
          envFrom: [configMapRef: {name: adalloc}]
          ports: [{name: http, containerPort: 9464}, {name: api, containerPort: 8080}]
          lifecycle:
            preStop: {sleep: {seconds: 5}} # until the Service has stopped sending it requests
          resources:
            requests: {cpu: "1", memory: 512Mi}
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
            - {name: secrets, mountPath: /etc/adalloc, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: secrets, secret: {secretName: adalloc, defaultMode: 0440}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: adalloc-api
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # or a halt would block every drain
  selector:
    matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: api}
---
# For your Ingress, which should end TLS. Then set ADALLOC_API_URL to its address.
apiVersion: v1
kind: Service
metadata:
  name: adalloc-api
spec:
  selector: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: api}
  ports: [{name: api, port: 8080, targetPort: api}]
