# /etc/mesh/node.yaml, for the systemd unit and in the image.
listen: 0.0.0.0:4433
data_dir: /var/lib/mesh/data
api:
  listen: 0.0.0.0:8443
realms:
  - identity: /etc/mesh/identity # the folder that `mesh ca issue` wrote
    seeds: [] # host:port of a few nodes; all nodes can share the list
