"""What outlasts a controller's process: the operator's overrides in SQLite or etcd, and the election in etcd."""
