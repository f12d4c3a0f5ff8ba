# Alert rules for Prometheus. List this file under `rule_files`, and call the scrape job `mesh`.
groups:
  - name: mesh
    rules:
      - alert: MeshNodeNotReady
        expr: mesh_ready == 0 or up{job="mesh"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: The node is down or not ready. /readyz says why. }

      - alert: MeshCertificateEndsSoon
        expr: mesh_certificate_expiry_seconds < 3 * 86400
        for: 10m
        labels: { severity: critical }
        annotations: { summary: The node's certificate ends within three days. }

      - alert: MeshLogDamaged
        expr: mesh_log_damage > 0
        for: 10m
        labels: { severity: critical }
        annotations: { summary: The log has damage that no replica has refilled. }

      - alert: MeshEventsDropped
        expr: rate(mesh_events_dropped_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: A slow subscriber or link keeps losing QoS 0 events. }

      - alert: MeshReplicaBehind
        expr: min_over_time(mesh_log_lag_events{reader="replica"}[10m]) > 10000
        labels: { severity: warning }
        annotations: { summary: A replica has been far behind for ten minutes. }

      - alert: MeshEventsUnderReplicated
        expr: mesh_under_replicated_events > 0
        for: 10m
        labels: { severity: critical }
        annotations: { summary: Events have fewer copies than were asked for. Add a node or disk space. }

      - alert: MeshClockSkewed
        expr: abs(mesh_clock_skew_seconds) > 5
        for: 10m
        labels: { severity: warning }
        annotations: { summary: The machine's clock differs from the other nodes'. }

      - alert: MeshSyncSlow
        expr: histogram_quantile(0.99, rate(mesh_log_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations: { summary: The disk takes over 250 ms to sync. }

      - alert: MeshGatewayUnhealthy
        expr: mesh_gateway_healthy == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: A gateway's route is out of service. }

      - alert: MeshCertificatesRefused
        expr: increase(mesh_certificates_refused_total[15m]) > 5
        labels: { severity: warning }
        annotations: { summary: Peers keep showing certificates that are refused. }

      - record: realm:mesh_events_published_total:rate5m
        expr: sum by (realm) (rate(mesh_events_published_total[5m]))

      # The usual rate is that of a day, less its last hour so that a surge does not hide itself.
      # The last term keeps a very steady or very quiet realm from firing on a small change.
      - alert: MeshTrafficUnusual
        expr: |
          abs(realm:mesh_events_published_total:rate5m
              - avg_over_time(realm:mesh_events_published_total:rate5m[23h] offset 1h))
          > 3 * stddev_over_time(realm:mesh_events_published_total:rate5m[23h] offset 1h)
            + clamp_min(avg_over_time(realm:mesh_events_published_total:rate5m[23h] offset 1h) / 2, 1)
        for: 15m
        labels: { severity: warning }
        annotations: { summary: The realm's traffic is far from its usual rate. }
