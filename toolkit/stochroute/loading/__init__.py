"""The traffic engine: demand, capacities and events in; flows, queues and times out."""
