{{- /* Running pods would refuse a bad file, but the next one to restart could not start. So Helm has it checked first. */}}
{{- $name := printf "%s-check" (include "ringcdn.name" .) }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  ringcdn.toml: {{ include "ringcdn.file" . | trim | toYaml | indent 2 | trim }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 0
  template:
    spec:
      {{- include "ringcdn.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: check
          {{- include "ringcdn.image" . | nindent 10 }}
          args: [check, --config, /etc/ringcdn/ringcdn.toml]
          # The real ones do not exist yet at an install.
          env:
            {{- range list "SECRET" "ADMIN_TOKEN" "METRICS_TOKEN" }}
            - { name: RINGCDN_{{ . }}, value: a-stand-in-for-{{ . }} }
            {{- end }}
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { cpu: 500m, memory: 256Mi }
          volumeMounts: {{- include "ringcdn.mounts" . | nindent 12 }}
      volumes:
        - name: config
          configMap: { name: {{ $name }} }
        {{- include "ringcdn.secretVolumes" . | indent 8 }}
