"""The monitor: a page, its data and its plots, beside /metrics and /healthz."""
