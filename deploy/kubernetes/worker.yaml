apiVersion: apps/v1
kind: Deployment
metadata:
  name: adalloc-worker
spec:
  replicas: 2 # at most one for each partition is of use
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: worker}
    spec:
      terminationGracePeriodSeconds: 45 # to see the last batch delivered and leave the group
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
            matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: worker}
      initContainers:
        # A worker would make missing topics with one partition each. Those that exist are left.
        # New ones get the replicas, retention and safeguards of docs/operating/kafka.md. Add --decision-days
        # for flights of over 98 days, and --billing to have `notices` before a campaign needs it.
        - name: topics
          image: adalloc
          args: [topics, create, --partitions, "4"]
          envFrom: [configMapRef: {name: adalloc}]
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: secrets, mountPath: /etc/adalloc, readOnly: true}
      containers:
        - name: worker
          image: adalloc
          args: [serve]
          envFrom: [configMapRef: {name: adalloc}]
          ports: [{name: http, containerPort: 9464}]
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
  name: adalloc-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # or a halt would block every drain
  selector:
    matchLabels: {app.kubernetes.io/name: adalloc, app.kubernetes.io/component: worker}
