"""The plan of whole flights: `forecast` the traffic to the last end, find the best `allocation` of
it, and let `planning` pace each flight along that."""
