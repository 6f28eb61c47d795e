# Prometheus rules for brokers that are scraped as job="keyvouch".
groups:
  - name: keyvouch
    rules:
      - alert: KeyvouchDown
        expr: up{job="keyvouch"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: Read its log, and run `keyvouch doctor server` with its settings.

      - alert: KeyvouchNoReplicaUp
        expr: absent(up{job="keyvouch"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No broker can be scraped
          description: Guests that start now may get no keys.

      - alert: KeyvouchRootKeyUnreachable
        expr: keyvouch_root_key_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its root key"
          description: Releases fail once the key cache has expired. /readyz says why.

      - alert: KeyvouchDatabaseUnreachable
        expr: keyvouch_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its database"
          description: Nothing is released until it is back. /readyz says why.

      # More than one denial in ten seconds, and five times what was usual before. The baseline ends an hour ago,
      # so that a spike does not become its own baseline; with no history it is zero.
      - alert: KeyvouchDenialSpike
        expr: |
          sum without (instance, pod) (rate(keyvouch_audit_records_total{outcome="denied"}[5m])) > 0.1
          unless
          sum without (instance, pod) (rate(keyvouch_audit_records_total{outcome="denied"}[5m]))
            <= 5 * sum without (instance, pod) (rate(keyvouch_audit_records_total{outcome="denied"}[6h] offset 1h))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Denials with {{ $labels.code }} have jumped
          description: Run `keyvouch audit list --outcome denied`, then `keyvouch explain ID`.

      - alert: KeyvouchUnrecordedRefusals
        expr: sum without (instance, pod) (rate(keyvouch_unrecorded_refusals_total[5m])) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many unauthenticated requests are refused with {{ $labels.code }}
          description: They are not in the audit log. Look for a misconfigured fleet, or limit who can reach the broker.

      - alert: KeyvouchEndorsementExpiring
        expr: min without (instance, pod) (keyvouch_endorsement_expiry_timestamp_seconds) - time() < 3 * 86400 >= 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An endorsement from {{ $labels.vendor }} expires within three days
          description: It has not been refreshed. Run `keyvouch endorsements list`, then restore access or import a bundle.

      - alert: KeyvouchEndorsementLapsing
        expr: min without (instance, pod) (keyvouch_endorsement_expiry_timestamp_seconds) - time() < 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: An endorsement from {{ $labels.vendor }} expires within a day, or has expired
          description: Guests that need it get ENDORSEMENT_MISSING. Run `keyvouch endorsements list`.

      - alert: KeyvouchSlowAuditCommits
        expr: histogram_quantile(0.99, rate(keyvouch_audit_commit_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Audit commits on {{ $labels.instance }} are slow
          description: Every release waits for one. Look at the database's disk, its locks and its synchronous standby.

      - alert: KeyvouchServerErrors
        expr: |
          sum without (instance, pod, route, status) (rate(keyvouch_http_requests_total{route!~"/(healthz|readyz|metrics)", status=~"5.."}[5m]))
            / sum without (instance, pod, route, status) (rate(keyvouch_http_requests_total{route!~"/(healthz|readyz|metrics)"}[5m]))
            > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: More than 5% of requests fail
          description: Read the brokers' logs. The usual causes are the database, the root key and missing endorsements.
