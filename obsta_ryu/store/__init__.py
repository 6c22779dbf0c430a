"""What outlasts a controller's process: the operator's writes in SQLite or etcd, and the election in etcd."""
