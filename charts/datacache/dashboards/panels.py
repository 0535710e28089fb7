"""What each dashboard shows."""

from dataclasses import dataclass, field

GROUP = 'namespace=~"$namespace", cache=~"$cache"'
NODES = GROUP + ', node=~"$node"'


@dataclass
class Panel:
    title: str
    description: str
    unit: str
    queries: dict[str, str]
    """By legend."""
    kind: str = "timeseries"
    stacked: bool = False


@dataclass
class Dashboard:
    title: str
    rows: dict[str, list[Panel]]
    prices: dict[str, tuple[str, str]] = field(default_factory=dict)


def series(name: str, *filters: str, scope: str = NODES) -> str:
    return f"datacache_{name}{{{', '.join([scope, *filters])}}}"


def total(expression: str, by: str) -> str:
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def level(name: str, *filters: str, by: str = "") -> str:
    return total(series(name, *filters), by)


def rate(name: str, *filters: str, by: str = "") -> str:
    return total(f"rate({series(name + '_total', *filters)}[$__rate_interval])", by)


def growth(name: str, *filters: str) -> str:
    return f"sum(increase({series(name + '_total', *filters)}[$__range]))"


def of_group(name: str, by: str, *filters: str) -> str:
    """An operator's series. Around a change of leader there may be two of it."""
    return f"max by (namespace, cache, {by}) ({series(name, *filters, scope=GROUP)})".replace(", )", ")")


def quantile(share: float, by: str = "le", of: str = "get_first_byte_seconds") -> str:
    buckets = f"rate({series(f'{of}_bucket')}[$__rate_interval])"
    return f"histogram_quantile({share}, {total(buckets, by)})"


def stat(title: str, description: str, unit: str, query: str) -> Panel:
    return Panel(title, description, unit, {title: query}, "stat")


FROM_ORIGIN = 'source="origin"'


def hit_ratio(by: str = "") -> str:
    missed = f"{rate('served_bytes', FROM_ORIGIN, by=by)} + {rate('peer_missed_bytes', by=by)}"
    return f"1 - ({missed}) / ({rate('served_bytes', by=by)} > 0)"


SAVED_REQUESTS = f"({growth('requests')} - {growth('origin_requests')})"
SAVED_BYTES = f"({growth('served_bytes')} - {growth('origin_bytes')})"
MISSED_BYTES = f"({growth('served_bytes', FROM_ORIGIN)} + {growth('peer_missed_bytes')})"

LOST = of_group("agents_lost", "")

OVERVIEW = Dashboard(
    "Overview",
    {
        "In this time range": [
            stat(
                "Hit ratio",
                "The share of object bytes that came from the cache.",
                "percentunit",
                f"1 - {MISSED_BYTES} / ({growth('served_bytes')} > 0)",
            ),
            stat("Served", "Object bytes sent to clients.", "bytes", growth("served_bytes")),
            stat(
                "Origin requests saved",
                "Clients' requests, less the agents' own to the origin.",
                "short",
                SAVED_REQUESTS,
            ),
            stat(
                "Money saved",
                "What the origin was spared, less the bytes that crossed a zone between agents, at the prices above. "
                "It leaves out what the nodes cost.",
                "currencyUSD",
                f"{SAVED_REQUESTS} / 1000 * $request_price + {SAVED_BYTES} / 2^30 * $transfer_price"
                f" - ({growth('peer_cross_zone_bytes')} or vector(0)) / 2^30 * $zone_price",
            ),
            stat(
                "Agents ready",
                "The share of agents that are ready now.",
                "percentunit",
                f"sum({of_group('agents_ready', '')}) / sum({of_group('agents_desired', '')} + {LOST})",
            ),
            stat(
                "Disk used",
                "The share of the capacity that is in use now. A full cache rests at 85% to 88%.",
                "percentunit",
                f"{level('block_cache_used_bytes')} / {level('block_cache_capacity_bytes')}",
            ),
        ],
        "Reads": [
            Panel(
                "Hit ratio",
                "By bytes. What a peer had to fetch first counts as a miss.",
                "percentunit",
                {"{{cache}}": hit_ratio("namespace, cache")},
            ),
            Panel(
                "Bytes by source",
                "Where the bytes that clients got came from.",
                "Bps",
                {"{{source}}": rate("served_bytes", by="source")},
                stacked=True,
            ),
            Panel(
                "Time to first byte",
                "Of GetObject, hits and misses alike.",
                "s",
                {"median": quantile(0.5), "p90": quantile(0.9), "p99": quantile(0.99)},
            ),
            Panel(
                "Requests",
                "Clients' requests, by operation.",
                "reqps",
                {"{{operation}}": rate("requests", by="operation")},
                stacked=True,
            ),
            Panel(
                "Errors",
                "4xx includes engines' probes for files. A reply breaks if its object changes or the origin fails.",
                "reqps",
                {
                    "{{status}}": rate("requests", 'status=~"4xx|5xx"', by="status"),
                    "broken replies": rate("broken_replies"),
                },
            ),
            Panel(
                "Hit ratio at other sizes",
                "What recent reads would have had at a multiple of the capacity.",
                "percentunit",
                {"{{cache}} at {{size}}x": of_group("estimated_hit_ratio", "size")},
            ),
        ],
        "Origin": [
            Panel(
                "Origin requests",
                "Everything that the agents send, listings and writes included.",
                "reqps",
                {
                    "all": rate("origin_requests"),
                    "revalidations": rate("revalidations"),
                    "hedges": rate("origin_hedges"),
                    "failures": rate("origin_failures"),
                },
            ),
            Panel(
                "Origin bytes",
                "Object bytes read from the origin, for clients and for warm-ups. Prefetched bytes are among them.",
                "Bps",
                {
                    "read": rate("origin_bytes"),
                    "prefetched": rate("prefetched_bytes"),
                    "prefetched and used": rate("prefetch_used_bytes"),
                },
            ),
            Panel(
                "Requests by origin",
                "For each entry of spec.origins, by its bucket. The origin * is spec.origin.",
                "reqps",
                {
                    "{{origin}}": rate("per_origin_requests", by="origin"),
                    "{{origin}} failures": rate("per_origin_failures", by="origin"),
                },
            ),
            Panel(
                "Bytes by origin",
                "Object bytes read from each origin.",
                "Bps",
                {"{{origin}}": rate("per_origin_bytes", by="origin")},
            ),
        ],
        "Query cache": [
            Panel(
                "Queries",
                "On the query port. A query is refused for a fault in it or in its keys.",
                "reqps",
                {"{{result}}": rate("query_requests", by="result")},
                stacked=True,
            ),
            Panel(
                "Query time",
                "With the wait for a turn, and the sending of the result.",
                "s",
                {name: quantile(share, of="query_seconds") for name, share in [("median", 0.5), ("p99", 0.99)]},
            ),
            Panel(
                "Files found",
                "The share of files whose partial result was cached.",
                "percentunit",
                {"found": f"{rate('query_cache_hits')} / ({rate('query_cache_lookups')} > 0)"},
            ),
            Panel(
                "Files computed",
                "A result over the entry limits passes through, as do the rest of its query's.",
                "ops",
                {"stored": rate("query_cache_populations"), "passed through": rate("query_cache_passthroughs")},
            ),
            Panel(
                "Query memory",
                "Partial results, and the page cache of footers and decoded columns.",
                "bytes",
                {
                    "results": level("query_cache_used_bytes"),
                    "capacity for results": level("query_cache_capacity_bytes"),
                    "page cache": level("query_page_cache_used_bytes"),
                },
            ),
            Panel(
                "Queries under way",
                "Each node runs eight at a time.",
                "none",
                {"running": level("query_running"), "waiting": level("query_waiting")},
                stacked=True,
            ),
        ],
        "Operator": [
            Panel(
                "Conditions",
                "1 while a condition holds. kubectl datacache doctor says why.",
                "none",
                {"{{cache}} {{condition}}": of_group("condition", "condition")},
            ),
            Panel(
                "Reconciliations",
                "Of all DataCaches. Those that fail are tried again after a growing wait.",
                "ops",
                {"{{result}}": "sum by (result) (rate(datacache_operator_reconciliations_total[$__rate_interval]))"},
            ),
        ],
    },
    {
        "request_price": ("$ per 1,000 requests", "0.0004"),
        "transfer_price": ("$ per GiB", "0"),
        "zone_price": ("$ per GiB across zones", "0.02"),
    },
)

DISK = "node, disk"
FILE_SYSTEM_USED = f"{series('disk_file_system_bytes')} - {series('disk_available_bytes')}"
NODES_AND_DISKS = Dashboard(
    "Nodes and disks",
    {
        "Capacity": [
            Panel(
                "File systems against the watermarks",
                "Above high the cache shrinks to safe. After a while below low it grows again.",
                "bytes",
                {
                    "{{node}} {{disk}} used": f"max by ({DISK}) ({FILE_SYSTEM_USED})",
                    "{{node}} {{disk}} {{level}}": f"max by ({DISK}, level) ({series('disk_watermark_bytes')})",
                },
            ),
            Panel(
                "Block cache",
                "What the cache takes and may take on each disk.",
                "bytes",
                {
                    "{{node}} {{disk}} used": level("disk_used_bytes", by=DISK),
                    "{{node}} {{disk}} capacity": level("disk_capacity_bytes", by=DISK),
                },
            ),
            Panel(
                "Page cache",
                "The memory tier. Its capacity dips while the agent is short of memory.",
                "bytes",
                {
                    "{{node}} used": level("page_cache_used_bytes", by="node"),
                    "{{node}} capacity": level("page_cache_capacity_bytes", by="node"),
                },
            ),
            Panel(
                "Hit ratio by node",
                "By bytes, of the clients of each node.",
                "percentunit",
                {"{{node}}": hit_ratio("node")},
            ),
        ],
        "Queues and evictions": [
            Panel(
                "Queues",
                "What each queue holds. Any may use free space.",
                "bytes",
                {"{{queue}}": level("queue_used_bytes", by="queue")},
                stacked=True,
            ),
            Panel(
                "Evictions by cause",
                "Blocks that left. In a full cache, ahead is the usual cause.",
                "ops",
                {"{{cause}}": rate("queue_evictions", by="cause")},
                stacked=True,
            ),
            Panel(
                "Bytes written",
                "Fills and writes that went to disk.",
                "Bps",
                {"{{node}}": rate("block_cache_written_bytes", by="node")},
            ),
            Panel(
                "Fills skipped",
                "Misses that were not cached: by a rule, for want of room, or because the agent was busy.",
                "ops",
                {"{{reason}}": rate("skipped_fills", by="reason")},
            ),
        ],
        "Health": [
            Panel(
                "I/O adaptor",
                "Hits that went to the origin because it was quicker than the disk.",
                "reqps",
                {"{{node}}": rate("diverted_reads", by="node")},
            ),
            Panel(
                "Disks in trouble",
                "Disks that are slower than the origin, or out of use. Reads go on.",
                "none",
                {
                    "{{node}} slow": level("disk_slow", by="node"),
                    "{{node}} out of use": level("disks_out_of_use", by="node"),
                },
            ),
            Panel(
                "Corruptions",
                "Blocks that failed their checksum and were fetched again.",
                "ops",
                {"{{node}}": rate("block_cache_corruptions", by="node")},
            ),
            Panel(
                "p99 by node",
                "The time until a GetObject has its first byte.",
                "s",
                {"{{node}}": quantile(0.99, "node, le")},
            ),
            Panel(
                "Traffic between peers",
                "Object bytes that each node got from their owners.",
                "Bps",
                {"{{node}}": rate("peer_received_bytes", by="node")},
            ),
            Panel(
                "Peers avoided",
                "Members that a node does not ask, until they answer a probe.",
                "none",
                {"{{node}}": level("peers_avoided", by="node")},
            ),
            Panel(
                "Peers unheard",
                "Members whose writes a node may have missed. While there are any, its every read asks the origin.",
                "none",
                {"{{node}}": level("peers_unheard", by="node")},
            ),
            Panel(
                "Traffic across zones",
                "Object bytes that each node got from other zones. With sharing.scope: Zone there are none.",
                "Bps",
                {"{{node}}": rate("peer_cross_zone_bytes", by="node")},
            ),
        ],
    },
)

WARMED, JOB_SIZE = of_group("warm_up_warmed_bytes", "warm_up"), of_group("warm_up_size_bytes", "warm_up")
DAY = 'window="1d"'
TABLES_AND_WARM_UPS = Dashboard(
    "Tables and warm-ups",
    {
        "The 20 hottest tables of each group": [
            Panel(
                "Reads in the last day",
                "GetObject requests, hits or not.",
                "short",
                {"{{table}}": of_group("table_reads", "table", DAY)},
                "bargauge",
            ),
            Panel(
                "Bytes in the last day",
                "The bytes of those reads.",
                "bytes",
                {"{{table}}": of_group("table_read_bytes", "table", DAY)},
                "bargauge",
            ),
            Panel(
                "Daily reads over time",
                "Each point counts the 24 hours before it.",
                "short",
                {"{{table}}": of_group("table_reads", "table", DAY)},
            ),
            Panel(
                "Data kept by a TTL",
                "The TTL queue, which tables and warm-ups with a ttl fill.",
                "bytes",
                {"{{node}}": level("queue_used_bytes", 'queue="ttl"', by="node")},
                stacked=True,
            ),
        ],
        "Warm-ups": [
            Panel(
                "Progress",
                "The share of each job that is in the cache.",
                "percentunit",
                {"{{warm_up}}": f"{WARMED} / ({JOB_SIZE} > 0)"},
                "bargauge",
            ),
            Panel(
                "Jobs by phase",
                "At most 20 jobs of each group, unfinished ones first.",
                "none",
                {"{{phase}}": f"sum by (phase) ({of_group('warm_up_phase', 'warm_up, phase')})"},
                stacked=True,
            ),
            Panel(
                "Loading rate",
                "What warm-ups and handovers bring to each node.",
                "Bps",
                {"{{node}}": rate("warmed_bytes", by="node")},
                stacked=True,
            ),
            Panel(
                "Left to load",
                "What each job still lacks.",
                "bytes",
                {"{{warm_up}}": f"{JOB_SIZE} - {WARMED}"},
            ),
        ],
    },
)

DASHBOARDS = {"overview": OVERVIEW, "nodes": NODES_AND_DISKS, "tables": TABLES_AND_WARM_UPS}
