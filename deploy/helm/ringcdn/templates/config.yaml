apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ringcdn.name" . }}
  labels: {{- include "ringcdn.labels" . | nindent 4 }}
data:
  ringcdn.toml: {{ include "ringcdn.file" . | trim | toYaml | indent 2 | trim }}
