"""The interactive page of `spatial-ge explore`, which reuses the map, cards and text of the report.

The page requests one result at a time, always for the latest settings, so dragging a slider builds no queue and a late
response cannot replace a newer one. The URL fragment holds the settings, as in
`#policy=foundation&foundation=20000&paid_by=state&mode=all&state=17`. Shares in it are fractions, and an omitted
setting takes the policy's default. The CSV downloads are byte for byte the tables that `run` writes for the downloaded
configuration.
"""
