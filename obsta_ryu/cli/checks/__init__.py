"""What `obsta doctor` checks of the machine's bridges and TCP ports."""
