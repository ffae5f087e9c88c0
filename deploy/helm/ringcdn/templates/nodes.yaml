{{- $name := include "ringcdn.name" . }}
{{- range $tier := include "ringcdn.tiers" . | splitList " " }}
{{- $values := get $.Values $tier }}
{{- $selector := printf "%s\napp.kubernetes.io/component: %s" (include "ringcdn.selector" $) $tier }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}-{{ $tier }}
  labels: {{- include "ringcdn.labels" $ | nindent 4 }}
spec:
  serviceName: {{ $name }}-peers
  replicas: {{ $values.replicas }}
  # They start together. An update still replaces one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations:
        # These are in the ConfigMap, but take effect only at a start.
        {{- $limits := omit (($.Values.config).limits | default dict) "client_rate" "client_burst" }}
        ringcdn/sizes: {{ list $values.memory $values.disk $limits $values.region.name $values.publicIp | toJson | sha256sum | trunc 16 | quote }}
        {{- with $.Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "ringcdn.pod" $ | nindent 6 }}
      # The pause, the draining, and the time to write the cache to disk.
      terminationGracePeriodSeconds: {{ add $.Values.service.stopDelaySeconds $.Values.service.drainSeconds 15 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
      containers:
        - name: ringcdn
          {{- include "ringcdn.image" $ | nindent 10 }}
          args: [node, $(POD_NAME), --watch]
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: RINGCDN_CONFIG
              value: /etc/ringcdn/ringcdn.toml
            {{- range list "secret" "admin-token" "metrics-token" }}
            - name: RINGCDN_{{ . | upper | replace "-" "_" }}
              valueFrom:
                secretKeyRef: { name: {{ include "ringcdn.secretName" $ | quote }}, key: {{ . }} }
            {{- end }}
          ports:
            - { name: admin, containerPort: 7500 }
          startupProbe:
            httpGet: { path: /healthz, port: 7500 }
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /ready, port: 7500 }
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: 7500 }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          {{- if eq $tier "edge" }}
          lifecycle:
            preStop:
              sleep: { seconds: {{ $.Values.service.stopDelaySeconds }} }
          {{- end }}
          resources: {{- toYaml $values.resources | nindent 12 }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/ringcdn }
            {{- include "ringcdn.mounts" $ | nindent 12 }}
      volumes:
        - name: config
          configMap: { name: {{ $name }} }
        {{- include "ringcdn.secretVolumes" $ | indent 8 }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ $values.volumeSize }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}-{{ $tier }}
  labels: {{- include "ringcdn.labels" $ | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}
