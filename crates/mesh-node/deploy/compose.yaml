# Three nodes on one machine. See docs/installing.md.
name: mesh

x-node: &node
  image: mesh:0.1.0
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  depends_on:
    setup: { condition: service_completed_successfully }

x-settings: &settings
  MESH__REALMS__0__IDENTITY: /var/lib/mesh/identity
  MESH__REALMS__0__SEEDS: node1:4433,node2:4433,node3:4433
  # For `docker compose exec node1 mesh ...`.
  MESH_CA: /var/lib/mesh/identity/ca.pem

services:
  # Makes a CA and the nodes' identities, unless they are there. No node can read the CA's keys.
  setup:
    image: mesh:0.1.0
    pull_policy: never
    # Only root can hand a new volume to the nodes' user.
    user: "0:0"
    network_mode: none
    entrypoint: []
    command:
      - sh
      - -ec
      - |
        [ -e /ca/ca.pem ] || mesh ca init --realm com.example --dir /ca
        for node in node1 node2 node3; do
          if [ ! -e /$$node/identity ]; then
            mesh ca issue --ca /ca --name $$node --out /$$node/identity --ttl 365d \
              --host $$node --host localhost --host 127.0.0.1
          fi
          chown 10001:10001 /$$node
          chown -R 10001:10001 /$$node/identity
        done
    volumes: ["ca:/ca", "node1:/node1", "node2:/node2", "node3:/node3"]

  node1:
    <<: *node
    environment: { <<: *settings, MESH__ADVERTISE: "node1:4433" }
    ports: ["127.0.0.1:8443:8443"]
    volumes: ["node1:/var/lib/mesh"]

  node2:
    <<: *node
    environment: { <<: *settings, MESH__ADVERTISE: "node2:4433" }
    ports: ["127.0.0.1:8444:8443"]
    volumes: ["node2:/var/lib/mesh"]

  node3:
    <<: *node
    environment: { <<: *settings, MESH__ADVERTISE: "node3:4433" }
    ports: ["127.0.0.1:8445:8443"]
    volumes: ["node3:/var/lib/mesh"]

volumes:
  ca:
  node1:
  node2:
  node3:
