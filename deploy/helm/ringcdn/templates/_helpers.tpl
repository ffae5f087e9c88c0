{{/* It leaves room for the tier, and for the hash that Kubernetes adds to a StatefulSet's name. */}}
{{- define "ringcdn.name" -}}
{{- $name := contains "ringcdn" .Release.Name | ternary .Release.Name (printf "%s-ringcdn" .Release.Name) -}}
{{- if not (regexMatch "^[a-z][a-z0-9-]*$" $name) -}}
{{- fail "The release's name goes into those of services, so it has to begin with a letter and have no dot." -}}
{{- end -}}
{{- $name | trunc 45 | trimSuffix "-" -}}
{{- end -}}

{{- define "ringcdn.selector" -}}
app.kubernetes.io/name: ringcdn
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "ringcdn.labels" -}}
{{ include "ringcdn.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "ringcdn.secretName" -}}
{{- .Values.existingSecret | default (include "ringcdn.name" .) -}}
{{- end -}}

{{/* The names of the tiers, with a space between them. */}}
{{- define "ringcdn.tiers" -}}
edge{{ if .Values.core.enabled }} core{{ end }}
{{- end -}}

{{/* A value in TOML. Helm's own toToml would write the number 301 as 301.0. A key that is null is left out. */}}
{{- define "ringcdn.toml" -}}
{{- $parts := list -}}
{{- if kindIs "map" . -}}
  {{- range $key, $value := . -}}
    {{- if not (kindIs "invalid" $value) -}}
      {{- $parts = append $parts (printf "%s = %s" (toJson $key) (include "ringcdn.toml" $value)) -}}
    {{- end -}}
  {{- end -}}
  { {{ join ", " $parts }} }
{{- else if kindIs "slice" . -}}
  {{- range . -}}
    {{- $parts = append $parts (include "ringcdn.toml" .) -}}
  {{- end -}}
  [{{ join ", " $parts }}]
{{- else -}}
  {{- toRawJson . -}}
{{- end -}}
{{- end -}}

{{- define "ringcdn.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end -}}

{{- define "ringcdn.pod" -}}
automountServiceAccountToken: false
# Kubernetes would set variables such as RINGCDN_PORT for the services.
enableServiceLinks: false
imagePullSecrets: {{- toYaml .Values.image.pullSecrets | nindent 2 }}
nodeSelector: {{- toYaml .Values.nodeSelector | nindent 2 }}
tolerations: {{- toYaml .Values.tolerations | nindent 2 }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
  sysctls:
    - { name: net.ipv4.ip_unprivileged_port_start, value: "0" }
{{- end -}}

{{- define "ringcdn.mounts" -}}
- { name: config, mountPath: /etc/ringcdn, readOnly: true }
{{- range $place, $secret := .Values.mountedSecrets }}
- { name: secret-{{ $place }}, mountPath: /etc/ringcdn-secrets/{{ $secret }}, readOnly: true }
{{- end }}
{{- end -}}

{{- define "ringcdn.secretVolumes" -}}
{{- range $place, $secret := .Values.mountedSecrets }}
- name: secret-{{ $place }}
  secret: { secretName: {{ $secret | quote }} }
{{- end }}
{{- end -}}
