# Example alerts. Scrape every node's admin port in a job named ringcdn, and add this under rule_files.
groups:
  - name: ringcdn
    rules:
      - alert: RingcdnNodeDown
        expr: up{job="ringcdn"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer. `ringcdn status` shows whether its buddy has taken over."

      - alert: RingcdnNodeCutOff
        expr: ringcdn_members{state="down"} > ignoring (state) sum without (state) (ringcdn_members) / 2
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not hear most of the cluster."

      - alert: RingcdnAddressUnserved
        expr: ringcdn_failed_addresses > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot take an address. `ringcdn status` gives the reason."

      - alert: RingcdnClientErrors
        expr: >
          sum by (site) (rate(ringcdn_client_responses_total{code="5xx"}[5m]))
          / sum by (site) (rate(ringcdn_client_responses_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests for site {{ $labels.site }} get 5xx."

      - alert: RingcdnOriginDown
        expr: min by (site, origin) (ringcdn_origin_up) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Origin {{ $labels.origin }} of site {{ $labels.site }} is down. `ringcdn status` says why."

      - alert: RingcdnOriginFailing
        expr: >
          sum(rate(ringcdn_origin_failures_total[5m]))
          / sum(rate(ringcdn_upstream_requests_total{to="origin"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to origins fail. Stale copies may be hiding that."

      - alert: RingcdnSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(ringcdn_client_response_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One request in a hundred waits {{ $value | humanizeDuration }} for its first byte."

      - alert: RingcdnFilesDiffer
        expr: count(count by (file) (ringcdn_node_info)) > 1 or max(ringcdn_reload_refused) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Not every node runs the latest topology file."

      - alert: RingcdnAccessLogDropping
        expr: increase(ringcdn_access_log_dropped_total[10m]) > 0
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} is losing lines of its access log."

      - alert: RingcdnCertificateExpiring
        expr: min by (site) (ringcdn_certificate_expiry_timestamp_seconds) - time() < 10 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A node serves {{ $labels.site }} with a certificate that expires within ten days."

      - alert: RingcdnCertificateFailing
        expr: max by (site, host, reason) (ringcdn_certificate_failing) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.host }} gets no new certificate ({{ $labels.reason }}). `ringcdn status` names the cure."

      - alert: RingcdnShedding
        expr: rate(ringcdn_shed_misses_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is overloaded, and turns misses away."

      - alert: RingcdnPurgesAtRisk
        expr: ringcdn_purge_log_failing > 0 or ringcdn_purges_awaited_nodes > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its purge log, or waits for a node before it uses its old store."
