# Each event, and its fields. Every line also has `time` and `level`.
session:
  [id, client, host, path, route, server, status, duration, client_carriage, client_dialect,
   upstream_carriage, upstream_dialect, bytes_up, bytes_down, outcome, by, code, reason, cause,
   error, hint]
request:
  [id, client, host, path, route, server, status, duration, method, client_protocol,
   upstream_protocol, bytes_up, bytes_down, outcome, by, cause, error]
ready: [listen, admin]
reloaded: []
certificates_renewed: []
draining: [delay, deadline]
stopped: []
reload_failed: [error]
restart_needed: [keys]
config: [problem]
server_ejected: [upstream, server, cause, error]
server_restored: [upstream, server]
dns_failed: [upstream, error]
accept_failed: [error]
connection_failed: [client, cause, error]
worker_started: [worker, pid]
worker_died: [worker, error]
worker_hung: [worker]
key_log: [file]
qlog_failed: [error]
notify_failed: [error]
internal_error: [traceback]
