apiVersion: v1
kind: Service
metadata:
  name: {{ include "ringcdn.name" . }}
  labels: {{- include "ringcdn.labels" . | nindent 4 }}
  annotations: {{- toYaml .Values.service.annotations | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  # This keeps the clients' addresses.
  externalTrafficPolicy: Local
  {{- end }}
  selector: {{- include "ringcdn.selector" . | nindent 4 }}
    app.kubernetes.io/component: edge
  ports:
    - { name: http, port: 80 }
    - { name: https, port: 443 }
    {{- if .Values.service.http3 }}
    - { name: http3, port: 443, protocol: UDP }
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ringcdn.name" . }}-peers
  labels: {{- include "ringcdn.labels" . | nindent 4 }}
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  # A node has to reach its peers before it is ready.
  publishNotReadyAddresses: true
  selector: {{- include "ringcdn.selector" . | nindent 4 }}
  ports:
    - { name: peer, port: 7400 }
    - { name: heartbeats, port: 7400, protocol: UDP }
    - { name: control, port: 7401 }
    - { name: admin, port: 7500 }
