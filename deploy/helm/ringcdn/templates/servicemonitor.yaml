{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "ringcdn.name" . }}
  labels: {{- include "ringcdn.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  # The job is then called ringcdn, as the example alerts expect.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "ringcdn.selector" . | nindent 6 }}
      app.kubernetes.io/component: peers
  endpoints:
    - port: admin
      interval: {{ .Values.serviceMonitor.interval }}
      authorization:
        credentials: { name: {{ include "ringcdn.secretName" . | quote }}, key: metrics-token }
{{- end }}
