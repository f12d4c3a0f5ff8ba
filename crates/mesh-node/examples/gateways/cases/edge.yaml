gateway:
  realms: [com.acme.iot, com.acme.iot.cloud]
  policies:
    - from_realm: com.acme.iot
      to_realm: com.acme.iot.cloud
      require_aggregation: true
      aggregations:
        - from: "com.acme.iot.sensor.{line}.*"
          to: "com.acme.iot.cloud.line.{line}"
          window: 1s
          lateness: 500ms
          fields: [celsius]
          functions: [count, sum, min, max, mean]
