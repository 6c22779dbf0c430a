"""The only code besides the app that knows OpenFlow messages or imports Ryu."""
