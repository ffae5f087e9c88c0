{{/* The topology file. */}}
{{- define "ringcdn.file" }}
{{- if not .Values.sites }}
{{- fail "Give at least one site under `sites`. values.yaml has an example." }}
{{- end }}
{{- $name := include "ringcdn.name" . }}
{{- $file := deepCopy (.Values.config | default dict) }}
{{- if or $file.ports ($file.cache).memory ($file.cache).disk ($file.cluster).drain_timeout }}
{{- fail "`config` cannot set ports, memory, disk or drain_timeout. The last three are edge.memory, edge.disk and service.drainSeconds." }}
{{- end }}
{{- $cluster := dict "name" $name "secret_env" "RINGCDN_SECRET" "admin_token_env" "RINGCDN_ADMIN_TOKEN" "data_dir" "/var/lib/ringcdn" "drain_timeout" .Values.service.drainSeconds }}
{{- $_ := set $file "cluster" (merge ($file.cluster | default dict) $cluster) }}
{{- $token := dict "name" "metrics" "token_env" "RINGCDN_METRICS_TOKEN" "read" true }}
{{- $_ = set $file "token" (prepend ($file.token | default list) $token) }}
{{- $_ = set $file "site" (concat .Values.sites ($file.site | default list)) }}

{{- $regions := list }}
{{- $nodes := list }}
{{- range $tier := include "ringcdn.tiers" . | splitList " " }}
  {{- $values := get $.Values $tier }}
  {{- $region := merge (dict "tier" $tier) $values.region }}
  {{- $_ = set $region "replicas" (min ($region.replicas | default 1) $values.replicas) }}
  {{- if and (eq $tier "edge") $.Values.core.enabled (not $region.parents) }}
    {{- $_ = set $region "parents" (list $.Values.core.region.name) }}
  {{- end }}
  {{- $regions = append $regions $region }}
  {{- range until (int $values.replicas) }}
    {{- $pod := printf "%s-%s-%d" $name $tier . }}
    {{- $host := printf "%s.%s-peers.%s.svc.%s" $pod $name $.Release.Namespace $.Values.clusterDomain }}
    {{- $node := dict "name" $pod "host" $host "region" $region.name "memory" $values.memory "disk" $values.disk }}
    {{- with $values.publicIp }}
      {{- $_ = set $node "ip" . }}
    {{- end }}
    {{- $nodes = append $nodes $node }}
  {{- end }}
{{- end }}
{{- $_ = set $file "region" (concat $regions ($file.region | default list)) }}
{{- $_ = set $file "node" (concat $nodes ($file.node | default list)) }}
# Helm writes this file. Change the values instead.
{{- range $key, $value := $file }}
  {{- $isList := kindIs "slice" $value }}
  {{- range $section := $isList | ternary $value (list $value) }}

{{ printf ($isList | ternary "[[%s]]" "[%s]") $key }}
    {{- range $key, $value := $section }}
      {{- if not (kindIs "invalid" $value) }}
{{ $key }} = {{ include "ringcdn.toml" $value }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
