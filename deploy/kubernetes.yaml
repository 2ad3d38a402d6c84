# Two replicas on PostgreSQL, and a namespace whose pods can reach nothing but the proxy's port.
# The cluster's network plugin must enforce NetworkPolicy. docs/deployment.md has the commands.
apiVersion: v1
kind: Namespace
metadata:
  name: keylease
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: v1
kind: Namespace
metadata:
  name: keylease-plugins
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: keylease, namespace: keylease}
data:
  proxy.yaml: |
    version: 1
    store: {file: /run/keylease/database-url}
    master_key: {file: /run/keylease/master-key}
    service: {listen: "0.0.0.0:8080", control: "0.0.0.0:8081", workers: 2, proxy_url: "http://keylease:8080"}
    audit: {stdout: true, retention_days: 90}
    providers:
      github:
        domains: [api.github.com]
        env: [GITHUB_TOKEN]
        credential: {type: static, value: {file: /run/keylease/github-token}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: keylease, namespace: keylease}
spec:
  replicas: 2
  selector:
    matchLabels: {app: keylease}
  template:
    metadata:
      labels: {app: keylease}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: keylease
          image: registry.example/keylease:0.1.0
          args: [serve]
          ports:
            - {name: proxy, containerPort: 8080}
            - {name: control, containerPort: 8081}
          readinessProbe:
            httpGet: {path: /readyz, port: control}
          livenessProbe:
            httpGet: {path: /healthz, port: control}
            initialDelaySeconds: 20
          lifecycle:
            # Time for the Service to stop sending connections here, before the drain closes the port.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "1", memory: 384Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/keylease, readOnly: true}
            - {name: secrets, mountPath: /run/keylease, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: keylease}}
        - {name: secrets, secret: {secretName: keylease}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: keylease, namespace: keylease}
spec:
  selector: {app: keylease}
  ports:
    - {name: proxy, port: 8080}
    - {name: control, port: 8081}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: keylease, namespace: keylease}
spec:
  podSelector:
    matchLabels: {app: keylease}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: keylease-plugins}
      ports: [{port: 8080}]
    # Give this label to the namespaces of the orchestrator and of Prometheus.
    - from:
        - namespaceSelector:
            matchLabels: {keylease/control: allowed}
      ports: [{port: 8081}]
---
# Not even DNS, which could carry data out.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: only-the-proxy, namespace: keylease-plugins}
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: keylease}
          podSelector:
            matchLabels: {app: keylease}
      ports: [{port: 8080}]
