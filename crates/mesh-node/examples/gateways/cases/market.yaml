gateway:
  realms: [energy.market, energy.market.homes, energy.market.providers]
  policies:
    - from_realm: energy.market.homes
      to_realm: energy.market
      require_aggregation: true
      aggregations:
        - from: "energy.market.homes.{district}.{home}.demand"
          to: "energy.market.demand.{district}"
          window: 1s
          fields: [kw]
          contributor: "{home}"
          min_group_size: 3
    - from_realm: energy.market.providers
      to_realm: energy.market
      require_aggregation: true
      aggregations:
        - { from: "energy.market.providers.*.supply", to: energy.market.supply, window: 1s, fields: [kw], min_group_size: 2 }
    - { from_realm: energy.market, to_realm: energy.market.homes, allowed_topics: [energy.market.price] }
    - { from_realm: energy.market, to_realm: energy.market.providers, allowed_topics: [energy.market.price] }
