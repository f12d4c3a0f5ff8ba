# For `promtool test rules`. In each case the series named `fine` must not fire.
rule_files: [../../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'mesh_ready{instance="a"}', values: 0+0x5 }
      - { series: 'up{job="mesh",instance="b"}', values: 0+0x5 }
      - { series: 'mesh_ready{instance="fine"}', values: 1+0x5 }
    alert_rule_test:
      - eval_time: 5m
        alertname: MeshNodeNotReady
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: The node is down or not ready. /readyz says why. }
          - exp_labels: { instance: b, job: mesh, severity: critical }
            exp_annotations: { summary: The node is down or not ready. /readyz says why. }
  - interval: 1m
    input_series:
      - { series: 'mesh_certificate_expiry_seconds{realm="a"}', values: 90000-60x20 }
      - { series: 'mesh_certificate_expiry_seconds{realm="fine"}', values: 900000-60x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: MeshCertificateEndsSoon
        exp_alerts:
          - exp_labels: { realm: a, severity: critical }
            exp_annotations: { summary: The node's certificate ends within three days. }
  - interval: 1m
    input_series:
      - { series: 'mesh_events_published_total{realm="silent"}', values: 0+6000x180 1080000+0x30 }
      - { series: 'mesh_events_published_total{realm="surge"}', values: 0+6000x180 1080000+60000x30 }
      - { series: 'mesh_events_published_total{realm="fine"}', values: 0+6000x180 1080000+7000x30 }
    alert_rule_test:
      - eval_time: 210m
        alertname: MeshTrafficUnusual
        exp_alerts:
          - exp_labels: { realm: silent, severity: warning }
            exp_annotations: { summary: The realm's traffic is far from its usual rate. }
          - exp_labels: { realm: surge, severity: warning }
            exp_annotations: { summary: The realm's traffic is far from its usual rate. }
  - interval: 1m
    input_series:
      - { series: 'mesh_under_replicated_events{realm="short"}', values: 500+0x20 }
      - { series: 'mesh_under_replicated_events{realm="fine"}', values: 0+0x15 500+0x5 }
      - { series: 'mesh_clock_skew_seconds{realm="behind"}', values: -660+0x20 }
      - { series: 'mesh_clock_skew_seconds{realm="fine"}', values: 0.5+0x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: MeshEventsUnderReplicated
        exp_alerts:
          - exp_labels: { realm: short, severity: critical }
            exp_annotations: { summary: Events have fewer copies than were asked for. Add a node or disk space. }
      - eval_time: 20m
        alertname: MeshClockSkewed
        exp_alerts:
          - exp_labels: { realm: behind, severity: warning }
            exp_annotations: { summary: The machine's clock differs from the other nodes'. }
