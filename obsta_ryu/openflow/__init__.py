"""Connections to switches, roles and the wire format. Only this and the app know OpenFlow's bytes or import Ryu."""
