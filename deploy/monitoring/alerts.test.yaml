# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: one replica goes, then the other
    interval: 1m
    input_series:
      - series: 'up{job="keyvouch", instance="a"}'
        values: 1 0x20
      - series: 'up{job="keyvouch", instance="b"}'
        values: 1x10 0x10
    alert_rule_test:
      - alertname: KeyvouchDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: keyvouch, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot be scraped
              description: Read its log, and run `keyvouch doctor server` with its settings.
      - {alertname: KeyvouchNoReplicaUp, eval_time: 5m, exp_alerts: []}
      - alertname: KeyvouchNoReplicaUp
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No broker can be scraped
              description: Guests that start now may get no keys.

  - name: a blip is not an outage
    interval: 1m
    input_series:
      - series: 'keyvouch_root_key_up{instance="a"}'
        values: 1 0 1 1 0x5
      - series: 'keyvouch_database_up{instance="a"}'
        values: 1 0 1 1 0x5
    alert_rule_test:
      - {alertname: KeyvouchRootKeyUnreachable, eval_time: 1m, exp_alerts: []}
      - alertname: KeyvouchRootKeyUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: a cannot use its root key
              description: Releases fail once the key cache has expired. /readyz says why.
      - {alertname: KeyvouchDatabaseUnreachable, eval_time: 1m, exp_alerts: []}
      - alertname: KeyvouchDatabaseUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: a cannot reach its database
              description: Nothing is released until it is back. /readyz says why.

  - name: steady denials are no spike, and a jump is one for as long as it lasts
    interval: 1m
    input_series:
      - series: 'keyvouch_audit_records_total{instance="a", outcome="denied", code="ACCESS_DENIED"}'
        values: 0+12x480 5880+120x60
    alert_rule_test:
      - {alertname: KeyvouchDenialSpike, eval_time: 480m, exp_alerts: []}
      - alertname: KeyvouchDenialSpike
        eval_time: 495m
        exp_alerts:
          - exp_labels: {outcome: denied, code: ACCESS_DENIED, severity: warning}
            exp_annotations:
              summary: Denials with ACCESS_DENIED have jumped
              description: Run `keyvouch audit list --outcome denied`, then `keyvouch explain ID`.
      - alertname: KeyvouchDenialSpike
        eval_time: 535m
        exp_alerts:
          - exp_labels: {outcome: denied, code: ACCESS_DENIED, severity: warning}
            exp_annotations:
              summary: Denials with ACCESS_DENIED have jumped
              description: Run `keyvouch audit list --outcome denied`, then `keyvouch explain ID`.

  - name: denials with no history add up over replicas
    interval: 1m
    input_series:
      - series: 'keyvouch_audit_records_total{instance="a", outcome="denied", code="DEBUG_ENABLED"}'
        values: 0+4x20
      - series: 'keyvouch_audit_records_total{instance="b", outcome="denied", code="DEBUG_ENABLED"}'
        values: 0+4x20
      - series: 'keyvouch_audit_records_total{instance="a", outcome="denied", code="ACCESS_DENIED"}'
        values: 0+1x20
      - series: 'keyvouch_audit_records_total{instance="a", outcome="released"}'
        values: 0+900x20
    alert_rule_test:
      - alertname: KeyvouchDenialSpike
        eval_time: 15m
        exp_alerts:
          - exp_labels: {outcome: denied, code: DEBUG_ENABLED, severity: warning}
            exp_annotations:
              summary: Denials with DEBUG_ENABLED have jumped
              description: Run `keyvouch audit list --outcome denied`, then `keyvouch explain ID`.

  - name: junk
    interval: 1m
    input_series:
      - series: 'keyvouch_unrecorded_refusals_total{instance="a", code="MALFORMED"}'
        values: 0+600x30
      - series: 'keyvouch_unrecorded_refusals_total{instance="a", code="SESSION_INVALID"}'
        values: 0+60x30
    alert_rule_test:
      - alertname: KeyvouchUnrecordedRefusals
        eval_time: 25m
        exp_alerts:
          - exp_labels: {code: MALFORMED, severity: warning}
            exp_annotations:
              summary: Many unauthenticated requests are refused with MALFORMED
              description: They are not in the audit log. Look for a misconfigured fleet, or limit who can reach the broker.

  - name: endorsements with two days and with a month left
    interval: 1m
    input_series:
      - series: 'keyvouch_endorsement_expiry_timestamp_seconds{instance="a", vendor="amd"}'
        values: 172800x30
      - series: 'keyvouch_endorsement_expiry_timestamp_seconds{instance="a", vendor="intel"}'
        values: 2592000x30
    alert_rule_test:
      - alertname: KeyvouchEndorsementExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {vendor: amd, severity: warning}
            exp_annotations:
              summary: An endorsement from amd expires within three days
              description: It has not been refreshed. Run `keyvouch endorsements list`, then restore access or import a bundle.
      - {alertname: KeyvouchEndorsementLapsing, eval_time: 20m, exp_alerts: []}

  - name: an expired endorsement
    interval: 1m
    input_series:
      - series: 'keyvouch_endorsement_expiry_timestamp_seconds{instance="a", vendor="intel"}'
        values: 60x30
    alert_rule_test:
      - {alertname: KeyvouchEndorsementExpiring, eval_time: 20m, exp_alerts: []}
      - alertname: KeyvouchEndorsementLapsing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {vendor: intel, severity: critical}
            exp_annotations:
              summary: An endorsement from intel expires within a day, or has expired
              description: Guests that need it get ENDORSEMENT_MISSING. Run `keyvouch endorsements list`.

  - name: one replica commits slowly
    interval: 1m
    input_series:
      - series: 'keyvouch_audit_commit_duration_seconds_bucket{instance="a", le="0.1"}'
        values: 0+50x20
      - series: 'keyvouch_audit_commit_duration_seconds_bucket{instance="a", le="1"}'
        values: 0+100x20
      - series: 'keyvouch_audit_commit_duration_seconds_bucket{instance="a", le="+Inf"}'
        values: 0+100x20
      - series: 'keyvouch_audit_commit_duration_seconds_bucket{instance="b", le="0.1"}'
        values: 0+100x20
      - series: 'keyvouch_audit_commit_duration_seconds_bucket{instance="b", le="1"}'
        values: 0+100x20
      - series: 'keyvouch_audit_commit_duration_seconds_bucket{instance="b", le="+Inf"}'
        values: 0+100x20
    alert_rule_test:
      - alertname: KeyvouchSlowAuditCommits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: Audit commits on a are slow
              description: Every release waits for one. Look at the database's disk, its locks and its synchronous standby.

  - name: failing probes are not failing requests
    interval: 1m
    input_series:
      - series: 'keyvouch_http_requests_total{instance="a", route="/readyz", status="503"}'
        values: 0+60x40
      - series: 'keyvouch_http_requests_total{instance="a", route="/v1/release", status="200"}'
        values: 0+60x40
      - series: 'keyvouch_http_requests_total{instance="a", route="/v1/release", status="503"}'
        values: 0x20 10+10x20
    alert_rule_test:
      - {alertname: KeyvouchServerErrors, eval_time: 20m, exp_alerts: []}
      - alertname: KeyvouchServerErrors
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: More than 5% of requests fail
              description: Read the brokers' logs. The usual causes are the database, the root key and missing endorsements.
