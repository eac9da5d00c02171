"""The monitor: a read-only web page that shows a live rig or a record.

`live_source` or `record_source` puts telemetry in a `store`, which `server` offers to the scripts in `page/`.
"""
