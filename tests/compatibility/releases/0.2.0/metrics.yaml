# Each metric, with its type and labels.
wtproxy_sessions_total: {type: counter, labels: [route, client, upstream, outcome]}
wtproxy_sessions_active: {type: gauge, labels: []}
wtproxy_session_setup_seconds: {type: histogram, labels: []}
wtproxy_session_duration_seconds: {type: histogram, labels: []}
wtproxy_rtt_seconds: {type: histogram, labels: [side]}
wtproxy_loss_ratio: {type: histogram, labels: [side]}
wtproxy_auth_refusals_total: {type: counter, labels: [route, step, reason]}
wtproxy_key_fetches_total: {type: counter, labels: [result]}
wtproxy_stream_bytes_total: {type: counter, labels: [direction]}
wtproxy_streams_total: {type: counter, labels: [direction, kind]}
wtproxy_stream_resets_total: {type: counter, labels: [direction]}
wtproxy_stream_stops_total: {type: counter, labels: [direction]}
wtproxy_blocked_seconds_total: {type: counter, labels: [direction]}
wtproxy_datagrams_total: {type: counter, labels: [direction]}
wtproxy_datagrams_dropped_total: {type: counter, labels: [reason]}
wtproxy_stream_bytes_dropped_total: {type: counter, labels: [reason]}
wtproxy_streams_dropped_total: {type: counter, labels: [reason]}
wtproxy_capsules_dropped_total: {type: counter, labels: [reason]}
wtproxy_buffered_bytes: {type: gauge, labels: []}
wtproxy_requests_total: {type: counter, labels: [route, client, upstream, status]}
wtproxy_requests_active: {type: gauge, labels: []}
wtproxy_connections_total: {type: counter, labels: [side, protocol]}
wtproxy_connections_active: {type: gauge, labels: [side, protocol]}
wtproxy_handshakes_active: {type: gauge, labels: []}
wtproxy_handshakes_queued: {type: gauge, labels: []}
wtproxy_quic_handshakes_total: {type: counter, labels: [side, kind]}
wtproxy_quic_retries_total: {type: counter, labels: []}
wtproxy_client_failures_total: {type: counter, labels: [cause]}
wtproxy_upstream_failures_total: {type: counter, labels: [upstream, cause]}
wtproxy_upstream_healthy: {type: gauge, labels: [upstream, server]}
wtproxy_upstream_drained: {type: gauge, labels: [upstream, server]}
wtproxy_upstream_load: {type: gauge, labels: [upstream, server]}
wtproxy_limit_hits_total: {type: counter, labels: [limit]}
wtproxy_loop_lag_seconds: {type: gauge, labels: []}
wtproxy_udp_receive_drops_total: {type: counter, labels: [side]}
wtproxy_log_lines_dropped_total: {type: counter, labels: []}
wtproxy_reloads_total: {type: counter, labels: [result]}
wtproxy_last_reload_successful: {type: gauge, labels: []}
wtproxy_certificate_expiry_timestamp_seconds: {type: gauge, labels: [certificate]}
wtproxy_acme_orders_total: {type: counter, labels: [result]}
wtproxy_acme_last_order_successful: {type: gauge, labels: []}
wtproxy_upgrades_total: {type: counter, labels: [result]}
wtproxy_generations: {type: gauge, labels: []}
wtproxy_spans_dropped_total: {type: counter, labels: []}
wtproxy_ready: {type: gauge, labels: []}
wtproxy_workers: {type: gauge, labels: []}
wtproxy_worker_restarts_total: {type: counter, labels: []}
wtproxy_build_info: {type: gauge, labels: [version]}
process_cpu_seconds_total: {type: counter, labels: []}
process_resident_memory_bytes: {type: gauge, labels: []}
process_open_fds: {type: gauge, labels: []}
process_max_fds: {type: gauge, labels: []}
