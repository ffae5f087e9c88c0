{{- if not .Values.existingSecret }}
{{- $name := include "ringcdn.name" . }}
{{- $before := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "ringcdn.labels" . | nindent 4 }}
data:
  {{- range list "secret" "admin-token" "metrics-token" }}
  {{ . }}: {{ get $before . | default (randAlphaNum 48 | b64enc) }}
  {{- end }}
{{- end }}
