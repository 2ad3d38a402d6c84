# What an orchestrator makes for each run, from the reply to POST /v1/runs.
apiVersion: batch/v1
kind: Job
metadata: {name: plugin, namespace: keylease-plugins}
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      # There is no DNS here. Put in the cluster IP of the Service `keylease`.
      hostAliases:
        - {ip: 192.0.2.1, hostnames: [keylease]}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10002
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: plugin
          image: registry.example/plugin:1
          # The Secret holds run.environment("/etc/keylease/ca.pem"), and the ConfigMap run.ca as ca.pem.
          envFrom:
            - secretRef: {name: plugin-run}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: ca, mountPath: /etc/keylease, readOnly: true}
      volumes:
        - {name: ca, configMap: {name: keylease-ca}}
