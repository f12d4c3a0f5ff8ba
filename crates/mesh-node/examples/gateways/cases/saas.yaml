gateway:
  realms: [com.saas.customer.acme, com.saas.customer.bolt, com.saas.customer.cove, com.saas.analytics]
  policies:
    - from_realm: "com.saas.customer.*"
      to_realm: com.saas.analytics
      allowed_topics: ["{realm}.readings.*"]
      denied_topics: ["{realm}.readings.lab"]
      allowed_operations: [publish]
      topic_translation:
        - { from: "{realm}.readings.{site}", to: "com.saas.analytics.readings.{realm}.{site}" }
      transformations:
        anonymize_fields: [user]
        anonymize_segments: [realm, site]
      rate_limit: { max_msg_per_sec: 1000, burst_size: 5000 }
