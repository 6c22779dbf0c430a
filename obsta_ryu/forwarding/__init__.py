"""From a tree to rules, and from one set of rules to the next. Plain data, with no OpenFlow types."""
